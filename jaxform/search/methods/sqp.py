"""Sequential quadratic programming (Beck, Eqs. 23 to 29)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxform._arrays import dot, norm
from jaxform.search import bfgs
from jaxform.search.line_search import Line, LineSearch
from jaxform.search.point import Point

_SMALLEST_PIVOT = 1e-3
_LONGEST_SIDESTEP = 1.0


class _Memory(NamedTuple):
    multiplier: Array
    # The change κ in the multiplier over the whole step.
    change: Array
    c: Array
    inverse_hessian: Any
    u: Array
    gradient: Array


class SQP(LineSearch):
    """Newton steps in (u, λ), shortened until ½‖u‖² + λG + cG² falls.

    Args:
        hessian: "bfgs", or "exact" for Beck's SQPeH. An exact Hessian is made positive definite
            on the tangent plane.
    """

    hessian: str = eqx.field(static=True, default="bfgs")

    def __check_init__(self) -> None:
        if self.hessian not in ("bfgs", "exact"):
            raise ValueError(f"hessian must be 'bfgs' or 'exact', not {self.hessian!r}")

    @property
    def uses_hessian(self) -> bool:
        return self.hessian == "exact"

    def remember(self, point: Point) -> _Memory:
        zero = jnp.zeros(())
        inverse = None if self.uses_hessian else bfgs.identity(point.u.size)
        return _Memory(zero, zero, zero, inverse, point.u, point.gradient)

    def direction(self, point: Point, line: Line) -> tuple[Array, _Memory]:
        old, u, alpha = line.memory, point.u, point.alpha
        multiplier, inverse = old.multiplier + line.length * old.change, None
        if point.hessian is not None:
            step, pull = _exact_step(point, jnp.eye(u.size) + multiplier * point.hessian)
        else:
            s, turn = u - old.u, point.gradient - old.gradient
            inverse = old.inverse_hessian.updated(s, s + multiplier * turn)
            h_u, h_alpha = inverse.times(u), inverse.times(alpha)
            pull = (point.distance + dot(alpha, h_u)) / dot(alpha, h_alpha)
            step = pull * h_alpha - h_u
        change = pull / point.slope - multiplier
        # c may fall again, but must outweigh whatever else makes the merit rise along the step.
        rise = dot(u, step) + (change - multiplier) * point.value
        needed = jnp.where((rise > 0) & (point.value != 0), rise / point.value**2, 0.0)
        c = jnp.maximum(jnp.maximum(old.c / 4, needed), 0.5 / point.slope**2)
        return step, _Memory(multiplier, change, c, inverse, u, point.gradient)

    def merit(self, point: Point, line: Line) -> Array:
        multiplier = line.memory.multiplier + line.length * line.memory.change
        return (
            0.5 * dot(point.u, point.u) + (multiplier + line.memory.c * point.value) * point.value
        )


def _exact_step(point: Point, curvature: Array) -> tuple[Array, Array]:
    """The step, and the new multiplier times ‖∇G‖."""
    alpha = point.alpha
    along = dot(curvature, alpha)
    # The curvature on the tangent plane, and 1 along alpha.
    half = along - 0.5 * (dot(alpha, along) + 1) * alpha
    tangential = curvature - alpha[:, None] * half - half[:, None] * alpha
    force = point.u + point.distance * along
    sideways = _solve_made_definite(tangential, dot(force, alpha) * alpha - force)
    # A nearly singular Hessian asks for a step far beyond where it holds.
    sideways /= jnp.maximum(norm(sideways) / _LONGEST_SIDESTEP, 1.0)
    step = sideways + (point.distance - dot(sideways, alpha)) * alpha
    return step, dot(alpha, point.u) + dot(along, step)


def _solve_made_definite(matrix: Array, right: Array) -> Array:
    """Gauss–Jordan elimination with each pivot made positive. Batched LAPACK is slower."""

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] / jnp.maximum(jnp.abs(rows[k, k]), _SMALLEST_PIVOT)
        return jnp.where(jnp.arange(len(rows))[:, None] == k, row, rows - rows[:, k, None] * row)

    return lax.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]))[:, -1]
