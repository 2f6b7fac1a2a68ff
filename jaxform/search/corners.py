"""Design points on a corner, where several smooth pieces of G meet.

Sequential quadratic programming over the pieces met so far: each iteration adds the piece that
holds at the current point and drops the least useful. It has converged when u lies in the cone
of the active pieces' normals, and on all of those pieces.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxform._arrays import dot, epsilon, norm, select
from jaxform.model.standard import Model
from jaxform.search import bfgs
from jaxform.search.point import length_and_direction

_MOST_PIECES = 24
_MOST_ITERATIONS = 100


class Corner(NamedTuple):
    """u = Σ weights · normals, over the pieces that hold at `anchors`."""

    anchors: Array
    weights: Array


class _State(NamedTuple):
    u: Array
    corner: Corner
    normals: Array
    step: Array
    inverse_hessian: bfgs.InverseHessian
    iterations: Array
    running: Array
    converged: Array


def single_piece(u: Array) -> Corner:
    slots = min(u.size, _MOST_PIECES) + 1
    return Corner(jnp.tile(u, (slots, 1)), jnp.zeros(slots).at[0].set(norm(u)))


def linearise_pieces(model: Model, u: Array, anchors: Array) -> tuple[Array, Array, Array]:
    """Each piece's value, ‖∇G‖ and −∇G/‖∇G‖ at u."""

    def one(anchor: Array) -> tuple[Array, Array, Array]:
        value, gradient = model.value_and_grad(lambda u: model.piece(u, anchor))(u)
        return value, *length_and_direction(gradient)

    return jax.vmap(one)(anchors)


def find_corner(
    model: Model, start: Array, side: Array, tol: Array, wanted: Array
) -> tuple[Array, Corner, Array, Array]:
    """u, its pieces, whether it is a design point, and the iterations taken."""

    def iterate(state: _State) -> _State:
        u, old = state.u, state.corner
        anchors = old.anchors.at[-1].set(u)
        values, slopes, alphas = linearise_pieces(model, u, anchors)
        known = _constraining(side * values, slopes, alphas)
        normals = jnp.where(known[:, None], side * alphas, 0.0)
        gaps = jnp.where(known, side * values / slopes, -1.0)

        turn = jnp.where(known, old.weights, 0.0).at[-1].set(0.0) @ (normals - state.normals)
        inverse = state.inverse_hessian.updated(state.step, state.step - turn)
        h_normals, h_u = jax.vmap(inverse.times)(normals), inverse.times(u)
        weights = _nonnegative_solution(normals @ h_normals.T, gaps + normals @ h_u)
        direction = weights @ h_normals - h_u
        misses = jnp.where(weights > 0, jnp.abs(gaps), gaps)
        converged = jnp.maximum(norm(u - weights @ normals), jnp.max(misses)) <= tol
        converged &= jnp.any(weights > 0)

        def merit(v: Array) -> Array:
            excess = side * jax.vmap(model.piece, (None, 0))(v, anchors) / slopes
            price = 2 * jnp.sum(weights)
            return 0.5 * dot(v, v) + price * jnp.max(jnp.where(known, excess, 0.0), initial=0.0)

        before = merit(u)
        step = lax.while_loop(
            # Short steps are taken whole: they may raise the merit, yet converge fastest.
            lambda step: ~(merit(u + step) <= before) & (norm(step) > 1e-3),
            lambda step: step / 2,
            direction * jnp.minimum(1.0, 3 / norm(direction)),
        )
        order = jnp.argsort(
            -jnp.where(known, jnp.where(weights > 0, weights, -abs(gaps)), -jnp.inf)
        )
        corner = Corner(anchors[order], weights[order])
        running = ~converged & (state.iterations < _MOST_ITERATIONS) & jnp.isfinite(norm(step))
        u = jnp.where(running, u + step, u)
        iterations = state.iterations + 1
        return _State(u, corner, normals[order], step, inverse, iterations, running, converged)

    corner = single_piece(start)
    first = _State(
        start,
        corner._replace(weights=0 * corner.weights),
        jnp.zeros_like(corner.anchors),
        jnp.zeros_like(start),
        bfgs.identity(start.size),
        jnp.zeros((), jnp.int32),
        wanted,
        jnp.array(False),
    )
    last = lax.while_loop(lambda state: state.running, iterate, first)
    active = last.corner.weights > 0
    anchors = select(active[:, None], last.corner.anchors, last.corner.anchors[0])
    found = last.converged & _all_pieces_bind(model, last.u, last.normals, active, side)
    return last.u, Corner(anchors, last.corner.weights), found, last.iterations


def _constraining(margins: Array, slopes: Array, alphas: Array) -> Array:
    """The pieces that bound the region here, each once. The last is the one that holds at u."""
    rounding = epsilon() ** 0.5
    sound = jnp.isfinite(margins) & jnp.isfinite(slopes) & (slopes > 0)
    # A piece above the true G belongs to an alternative that has since lost.
    sound &= margins <= margins[-1] + rounding * jnp.minimum(slopes, slopes[-1])
    gaps = margins / slopes
    alike = norm(alphas[:, None] - alphas) + jnp.abs(gaps[:, None] - gaps) < rounding
    return sound & ~jnp.any(jnp.tril(alike & sound, -1), axis=1)


def _restricted_solve(gram: Array, active: Array, right: Array) -> Array:
    """Solves on the active rows; the ridge copes with more pieces than dimensions."""
    diagonal = jnp.diag(jnp.where(active, 10 * epsilon() * jnp.diag(gram), 1.0))
    return jnp.linalg.solve(jnp.where(active[:, None] & active, gram, 0.0) + diagonal, right)


def _nonnegative_solution(gram: Array, right: Array) -> Array:
    """The w ≥ 0 that minimises ½ wᵀ gram w − right·w, by Murty's least-index pivoting."""

    def pivot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        active, _, trips = state
        weights = _restricted_solve(gram, active, jnp.where(active, right, 0.0))
        slack = 100 * epsilon() * (1 + jnp.abs(right))
        wrong = jnp.where(active, weights < 0, right - gram @ weights > slack)
        flip = wrong & (jnp.cumsum(wrong) == 1)
        return active ^ flip, weights, jnp.where(jnp.any(wrong), trips - 1, 0)

    start = jnp.zeros(len(right), bool), jnp.zeros_like(right), jnp.array(20 * len(right))
    return jnp.maximum(lax.while_loop(lambda state: state[2] > 0, pivot, start)[1], 0.0)


def _all_pieces_bind(model: Model, u: Array, normals: Array, active: Array, side: Array) -> Array:
    """Whether stepping back through any one active piece really leaves the region."""
    back = -_restricted_solve(normals @ normals.T, active, jnp.where(active[:, None], normals, 0.0))
    # Slightly deeper into the others, so that their curvature cannot decide.
    moves = back - 0.1 * (jnp.sum(back, axis=0) - back)
    values = jax.vmap(model.value)(u + 2e-3 * moves / jnp.maximum(norm(moves), 1e-9)[:, None])
    return jnp.all(~active | (side * values > 0))
