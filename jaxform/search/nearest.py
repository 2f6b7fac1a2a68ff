"""Runs the searches from all starts, and decides which of their ends is the design point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot, norm, select
from jaxform.model.standard import Model
from jaxform.search.corners import Corner, find_corner, single_piece
from jaxform.search.driver import NEARER, Counts, Driver, Lane, Settings, Witness, first_of
from jaxform.search.methods.quasi_newton import QuasiNewton
from jaxform.search.saddles import is_saddle
from jaxform.search.starts import probe
from jaxform.search.status import MERGED, Status

# Design points whose directions differ by less than this count as one.
_DISTINCT = 0.05


class End(NamedTuple):
    """Where one search ended."""

    status: Array
    u: Array
    alpha: Array
    beta: Array
    # Only for a g with kinks.
    corner: Corner | None

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def on_corner(self) -> Array:
        if self.corner is None:
            return jnp.zeros_like(self.converged)
        return self.converged & (jnp.sum(self.corner.weights > 0, axis=-1) > 1)


class Outcome(NamedTuple):
    best: End
    # The distinct local design points, nearest first, then padding that has not converged.
    distinct: End
    counts: Counts
    path: Array | None
    # Whether any search got stuck, as it would on a corner.
    stuck: Array


def search(model: Model, settings: Settings, starts: int, start: Array | None = None) -> Outcome:
    at_origin = model.value(jnp.zeros(model.size))
    side = jnp.where(jnp.isnan(at_origin), 0.0, jnp.where(at_origin > 0, 1.0, -1.0))
    driver = Driver(model, settings, side, settings.mapping._survey(model.space))
    first = model.space.u_of_mean if start is None else start
    # The origin is one more value, unless the search starts there.
    spent = jnp.any(first != 0)
    if starts == 1:
        lane = driver.run_one(driver.open_lane(first, None, spent))
        end, counts = _end_of(driver, lane, may_start_on_saddle=start is not None)
        stuck = _may_be_on_corner(lane.status, settings)
        return Outcome(end, jax.tree.map(lambda leaf: leaf[None], end), counts, lane.path, stuck)

    points, witnesses, probes = probe(model, starts - 1, at_origin, side)
    points = jnp.concatenate([first[None], points])
    if model.component is None and model.component_count > 1:
        parts = search_components(model, settings, starts)
        points = jnp.concatenate([points, parts.best.u])
        spent += jnp.sum(parts.counts.values, dtype=jnp.int32)
    padding = (1, len(points) - starts)
    witnesses = Witness(
        jnp.pad(witnesses.radius, padding, constant_values=jnp.inf),
        jnp.pad(witnesses.u, (padding, (0, 0))),
    )
    lanes = driver.run_many(jax.vmap(driver.open_lane, (0, 0, None))(points, witnesses, 0))
    ends, counts = jax.vmap(lambda lane: _end_of(driver, lane, may_start_on_saddle=False))(lanes)
    index, status = _choose(ends, lanes)
    total = jax.tree.map(lambda count: jnp.sum(count, dtype=jnp.int32), counts)
    total = total._replace(
        iterations=_pick(counts.iterations, index), values=total.values + probes + spent
    )
    best, path = jax.tree.map(lambda leaf: _pick(leaf, index), (ends, lanes.path))
    stuck = jnp.any(_may_be_on_corner(lanes.status, settings))
    return Outcome(best._replace(status=status), _distinct(ends, index, status), total, path, stuck)


def search_components(model: Model, settings: Settings, starts: int) -> Outcome:
    """Each component of a system on its own, side by side."""
    components = jnp.arange(model.component_count)
    return jax.vmap(lambda component: search(model.only(component), settings, starts))(components)


def _pick(lanes: Array, index: Array) -> Array:
    """`lanes[index]` by a masked sum, which batches far better than a gather."""
    mask = (jnp.arange(len(lanes)) == index).reshape(-1, *[1] * (lanes.ndim - 1))
    return jnp.sum(jnp.where(mask, lanes, 0), axis=0, dtype=lanes.dtype)


def _may_be_on_corner(status: Array, settings: Settings) -> Array:
    # A budget too small for any search is the caller's wish, and no sign of a corner.
    spent = (status == Status.BUDGET_SPENT) & (settings.budget >= QuasiNewton.budget)
    return (status == Status.STALLED) | spent


def _end_of(driver: Driver, lane: Lane, may_start_on_saddle: bool) -> tuple[End, Counts]:
    model, point, status, counts = driver.model, lane.point, lane.status, lane.counts
    is_default = isinstance(driver.settings.method, QuasiNewton)
    if not is_default or (may_start_on_saddle and not model.is_black_box):
        saddle = (status == Status.CONVERGED) & is_saddle(model, point)
        status = jnp.where(saddle, Status.NOT_NEAREST, status)
    lost = (status == Status.STALLED) & (jnp.abs(point.distance) > 1)
    lost |= (status == Status.BUDGET_SPENT) & (jnp.abs(point.distance) > 100)
    lost |= (status == Status.ZERO_GRADIENT) & (counts.iterations > 0)
    lost = lost & ~lane.crossed | (status == Status.NO_FAILURE_REGION)
    one_sided = jnp.where(point.value <= 0, Status.NO_SAFE_REGION, Status.NO_FAILURE_REGION)
    end = End(first_of((lost, one_sided), otherwise=status), point.u, point.alpha, point.beta, None)
    if not (is_default and model.has_kinks and driver.settings.solves_corners):
        return end, counts

    stuck = _may_be_on_corner(status, driver.settings)
    side = jnp.where(driver.side < 0, -1.0, 1.0)
    tol = driver.settings.tolerance(model)
    u, corner, found, iterations = find_corner(model, point.u, side, tol, stuck)
    beta = side * norm(u)
    on_corner = End(jnp.zeros_like(end.status), u, u / beta, beta, corner)
    spent = iterations * len(corner.weights)
    return select(found, on_corner, end._replace(corner=single_piece(point.u))), counts._replace(
        iterations=counts.iterations + iterations,
        values=counts.values + spent,
        gradients=counts.gradients + spent,
    )


def _choose(ends: End, lanes: Lane) -> tuple[Array, Array]:
    """The lane to report, and the status of the whole search."""
    assert lanes.witness is not None
    radii = jnp.where(ends.converged, jnp.abs(ends.beta), jnp.inf)
    # Of equally near points the earliest lane's, so that rounding does not choose.
    nearest = jnp.argmax(radii <= jnp.min(radii) + 1e-7)
    # A lane stuck on the surface has seen it, even if it never stepped beyond.
    gap = jnp.abs(lanes.point.distance)
    stuck = ~ends.converged & (ends.status != MERGED) & (gap < 0.05)
    seen = jnp.minimum(
        lanes.witness.radius, jnp.where(stuck, norm(lanes.point.u) + 3 * gap, jnp.inf)
    )
    disproved = jnp.min(seen) < jnp.min(radii) - NEARER
    any_converged, any_seen = jnp.any(ends.converged), jnp.isfinite(jnp.min(seen))
    # Without a design point, the lane that came nearest explains the failure best.
    failed = jnp.argmin(seen)
    cause = _pick(ends.status, failed)
    one_sided = (cause == Status.NO_FAILURE_REGION) | (cause == Status.NO_SAFE_REGION)
    status = first_of(
        (any_converged & disproved, Status.NOT_NEAREST),
        (any_converged, Status.CONVERGED),
        (any_seen & one_sided, Status.STALLED),
        otherwise=cause,
    )
    return jnp.where(any_converged, nearest, failed), status


def _distinct(ends: End, best: Array, status: Array) -> End:
    lanes = jnp.arange(len(ends.beta))
    keep = ends.converged & (status == Status.CONVERGED)
    key = jnp.where(lanes == best, -1.0, jnp.where(keep, jnp.abs(ends.beta), jnp.inf))
    # ahead[i, j]: lane j ranks before lane i.
    ahead = (key < key[:, None]) | (key == key[:, None]) & (lanes < lanes[:, None])
    gap = ends.alpha[:, None] - ends.alpha
    keep &= ~jnp.any(ahead & keep & (dot(gap, gap) < _DISTINCT**2), axis=1)
    rank = jnp.sum(jnp.where(keep == keep[:, None], ahead, keep), axis=1)
    order = jnp.argmax(rank == lanes[:, None], axis=1)
    ends = ends._replace(status=first_of((keep, Status.CONVERGED), otherwise=MERGED))
    return jax.tree.map(lambda leaf: leaf[order], ends)
