"""The one loop. Each trip evaluates G once per start, then accepts the point or tries again.

So g is compiled once, no start waits on another's line search, and every method and mapping
meets the same convergence test.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxform._arrays import dot, epsilon, norm, select
from jaxform.distributions.standard_normal import tail_limit
from jaxform.model.standard import Model
from jaxform.search.mappings import AlternativeNormalTail, Mapping
from jaxform.search.method import Method
from jaxform.search.methods.quasi_newton import QuasiNewton, generic_direction
from jaxform.search.point import Point, point_from
from jaxform.search.status import MERGED, RUNNING, Status

# A point beyond the surface disproves a design point that is further away by more than this.
NEARER = 1e-3
_MOST_RESTARTS = 4
_HAND_OVER = 1e-3


class Settings(eqx.Module):
    method: Method
    mapping: Mapping
    tol: Array
    budget: Any
    # The number of iterates to record; 0 for none.
    history: int = eqx.field(static=True, default=0)
    solves_corners: bool = eqx.field(static=True, default=True)

    def tolerance(self, model: Model) -> Array:
        return jnp.maximum(self.tol, max(1e3 * epsilon(), model.difference_step or 0.0))


class Witness(NamedTuple):
    """The nearest point seen beyond the surface."""

    radius: Array
    u: Array


class Counts(NamedTuple):
    iterations: Array
    values: Array
    gradients: Array
    boundary_hits: Array
    restarts: Array


class Lane(NamedTuple):
    """The state of the search from one start."""

    status: Array
    point: Point
    trial: Array
    # Whether the trial is a start, with no accepted point or method state behind it.
    fresh: Array
    state: Any
    counts: Counts
    crossed: Array
    witness: Witness | None
    true_slope: Array | None
    path: Array | None


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The value of the first case whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = jnp.where(condition, value, otherwise)
    return jnp.asarray(otherwise, dtype=jnp.int32)


class Driver(eqx.Module):
    model: Model
    settings: Settings
    # +1 if the origin is safe, −1 if it fails, 0 if G is not finite there.
    side: Array
    survey: Any

    def open_lane(self, start: Array, witness: Witness | None, spent: Any) -> Lane:
        one, none = jnp.ones(()), jnp.zeros((), jnp.int32)
        hessian = jnp.zeros(2 * start.shape) if self.settings.method.uses_hessian else None
        point = Point(start, jnp.nan * one, one, jnp.nan * start, 0 * one, hessian)
        shapes = jax.eval_shape(self.settings.method.init, point)
        rows = self.settings.history
        return Lane(
            status=first_of((self.model.valid, RUNNING), otherwise=Status.INVALID_PARAMETERS),
            point=point,
            trial=start,
            fresh=jnp.array(True),
            state=jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes),
            counts=Counts(none, none + spent, none, none, none),
            crossed=jnp.array(False) if witness is None else jnp.isfinite(witness.radius),
            witness=witness,
            true_slope=jnp.array(False) if self._shows_secants else None,
            path=jnp.full((rows, start.size + 1), jnp.nan) if rows else None,
        )

    def run_one(self, lane: Lane) -> Lane:
        return lax.while_loop(
            lambda lane: lane.status == RUNNING, lambda lane: self._trip(lane), lane
        )

    def run_many(self, lanes: Lane) -> Lane:
        return lax.while_loop(
            lambda lanes: jnp.any(lanes.status == RUNNING),
            lambda lanes: _merge(jax.vmap(lambda lane: self._trip(lane))(lanes)),
            lanes,
        )

    @property
    def _shows_secants(self) -> bool:
        return isinstance(self.settings.mapping, AlternativeNormalTail)

    def _evaluate(self, lane: Lane) -> tuple[Point, Point]:
        """The trial under the exact transform, and as the mapping shows it to the method."""
        u, mapping = lane.trial, self.settings.mapping
        value, gradient, noise = self.model.linearise(u)
        hessian = self.model.hessian(u) if self.settings.method.uses_hessian else None
        true = point_from(u, value, gradient, noise, hessian)
        if not isinstance(mapping, AlternativeNormalTail):
            return true, true
        secant = mapping._shown_gradient(self.model.space, self.survey, u, gradient)
        return true, select(lane.true_slope, true, point_from(u, value, secant, noise, hessian))

    def _trip(self, lane: Lane) -> Lane:
        """Leaves a finished lane's point, trial and counts as they are."""
        method, running = self.settings.method, lane.status == RUNNING
        true, trial = self._evaluate(lane)
        accepted = running & (lane.fresh | method.accept(lane.point, trial, lane.state))
        state = select(lane.fresh, method.init(trial), lane.state)
        proposed, state = select(
            accepted, method.step(trial, state), method.retry(lane.point, trial, lane.state)
        )
        converged = accepted & true.usable
        converged &= true.residual <= jnp.maximum(self.settings.tolerance(self.model), true.noise)
        point = select(accepted, select(converged, true, trial), lane.point)
        landing, hits = self.settings.mapping._step(
            self.model.space,
            self.survey,
            point.u,
            proposed,
            lane.true_slope is None or lane.true_slope,
        )
        beyond = running & (self.side * trial.value <= 0) & (self.side != 0)
        moved = lane._replace(
            point=point,
            state=state,
            crossed=lane.crossed | beyond | (jnp.abs(trial.value) < 0.01 * trial.slope),
            witness=_nearer(lane.witness, beyond, trial.u),
        )
        status = self._verdict(lane, moved, trial, proposed, accepted, converged)
        status, restart, start, true_slope = self._second_chance(moved, status, accepted)

        counts = Counts(
            lane.counts.iterations + (accepted & ~lane.fresh),
            lane.counts.values + running,
            lane.counts.gradients + (running if method.uses_trial_gradients else accepted),
            lane.counts.boundary_hits + jnp.where(running & (status == RUNNING), hits, 0),
            lane.counts.restarts + (running & restart),
        )
        spent = (status == RUNNING) & (counts.values >= self.settings.budget)
        status = first_of((~running, lane.status), (spent, Status.BUDGET_SPENT), otherwise=status)
        return moved._replace(
            status=status,
            trial=jnp.where(status == RUNNING, jnp.where(restart, start, landing), lane.trial),
            fresh=restart,
            counts=counts,
            true_slope=true_slope,
            path=_record(lane.path, accepted, counts.iterations, point),
        )

    def _verdict(
        self, old: Lane, new: Lane, trial: Point, proposed: Array, accepted: Array, converged: Array
    ) -> Array:
        point, radius = new.point, norm(new.point.u)
        step = norm(proposed - point.u)
        disproved = self.side * point.beta < -NEARER
        if new.witness is not None:
            disproved |= new.witness.radius < radius - NEARER
        shortest = 1e-7 * jnp.minimum(point.residual, 1.0) + epsilon() * radius
        # In a hollow of G that is far above zero, shorter steps would only find its floor.
        shortest = jnp.where(jnp.abs(point.distance) > 1e3, 0.02, shortest)
        if isinstance(mapping := self.settings.mapping, AlternativeNormalTail):
            # On a secant a line search stalls short of the fixed point: no use in finding where.
            shortest = jnp.where(mapping.hand_over & (old.true_slope == 0), _HAND_OVER, shortest)
        stalled = ~accepted & (step <= shortest)
        # Far out in a tail, with the surface no nearer than it was or out of all reach.
        receding = jnp.abs(point.distance) >= 0.99 * jnp.abs(old.point.distance)
        hopeless = (radius > tail_limit()) & receding
        hopeless |= (radius > tail_limit() / 4) & (jnp.abs(point.distance) > 1e9)
        return first_of(
            (converged & disproved, Status.NOT_NEAREST),
            (converged, Status.CONVERGED),
            (accepted & ~old.fresh & ~new.crossed & hopeless, Status.NO_FAILURE_REGION),
            ((accepted | stalled) & ~trial.finite, Status.NOT_FINITE),
            (accepted & ~trial.usable, Status.ZERO_GRADIENT),
            (stalled | ~jnp.isfinite(step), Status.STALLED),
            otherwise=RUNNING,
        )

    def _second_chance(
        self, lane: Lane, status: Array, accepted: Array
    ) -> tuple[Array, Array, Array, Array | None]:
        """Restarts a lane whose start was unusable, or whose end is not the design point."""
        point, tries = lane.point, lane.counts.restarts
        restart = lane.fresh & ~point.usable
        # Ever further from the start, on alternate sides.
        reach = jnp.where(tries % 2 == 0, 0.2, -0.2) * (1 + tries) ** 2
        start = point.u + reach * generic_direction(point.u.size)
        if lane.witness is not None:
            disproved = status == Status.NOT_NEAREST
            seen = lane.witness.radius < norm(point.u) - NEARER
            start = jnp.where(disproved, jnp.where(seen, lane.witness.u, point.u / 2), start)
            restart |= disproved
        if isinstance(self.settings.method, QuasiNewton):
            # Its estimate of the Hessian can degenerate; a fresh one gets one try.
            stalled = (status == Status.STALLED) & (tries == 0) & (jnp.abs(point.distance) < 0.1)
            start, restart = jnp.where(stalled & ~restart, point.u, start), restart | stalled
        restart &= tries < _MOST_RESTARTS
        true_slope, mapping = lane.true_slope, self.settings.mapping
        if isinstance(mapping, AlternativeNormalTail) and true_slope is not None:
            near = jnp.maximum(self.settings.tolerance(self.model), point.noise)
            near = jnp.maximum(near, jnp.where(mapping.hand_over, _HAND_OVER, 0.0))
            settled = ~true_slope & (status == RUNNING) & accepted & (point.residual <= near)
            status = jnp.where(settled, Status.MAPPING_FIXED_POINT, status)
            hand_over = mapping.hand_over & (settled | ~true_slope & (status == Status.STALLED))
            start = jnp.where(hand_over, point.u, start)
            restart, true_slope = restart | hand_over, true_slope | hand_over
        return jnp.where(restart, RUNNING, status), restart, start, true_slope


def _nearer(witness: Witness | None, beyond: Array, u: Array) -> Witness | None:
    if witness is None:
        return None
    return select(beyond & (norm(u) < witness.radius), Witness(norm(u), u), witness)


def _record(path: Array | None, accepted: Array, index: Array, point: Point) -> Array | None:
    if path is None:
        return None
    row = jnp.where(accepted, jnp.append(point.u, point.value), path[index])
    return lax.dynamic_update_index_in_dim(path, row, index, 0)


def _merge(lanes: Lane) -> Lane:
    """Stops the lanes whose next step is to the nearest point that another has reached."""
    u, done = lanes.point.u, lanes.status == Status.CONVERGED
    squared = jnp.where(done, dot(u, u), jnp.inf)
    least = jnp.min(squared)
    best = jnp.where(jnp.arange(len(u)) == jnp.argmin(squared), 1.0, 0.0)
    gap = lanes.trial - jnp.sum(best[:, None] * u, axis=0)
    joining = jnp.isfinite(least) & (dot(gap, gap) < 0.01 * jnp.minimum(least, 4.0))
    if lanes.witness is not None:
        joining &= lanes.witness.radius > jnp.sqrt(least) - NEARER
    return lanes._replace(
        status=jnp.where(joining & (lanes.status == RUNNING), MERGED, lanes.status)
    )
