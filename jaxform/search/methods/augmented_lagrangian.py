"""The method of multipliers (Liu and Der Kiureghian, Section 9)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot, norm
from jaxform.search import bfgs
from jaxform.search.line_search import Line, LineSearch
from jaxform.search.method import positive
from jaxform.search.point import Point


class _Memory(NamedTuple):
    multiplier: Array
    c: Array
    # |G| when the multiplier was last changed.
    violation: Array
    inverse_hessian: bfgs.InverseHessian
    u: Array
    gradient: Array


class AugmentedLagrangian(LineSearch):
    """Minimises ½‖u‖² + λG + ½cG² by BFGS, then sets λ ← λ + cG (Eqs. 31–33).

    c starts as given, by default at 10/‖∇G‖², and grows fourfold unless |G| fell as much.
    """

    c: Any = positive("c", None)

    def remember(self, point: Point) -> _Memory:
        c = 10 / point.slope**2 if self.c is None else self.c
        identity = bfgs.identity(point.u.size)
        return _Memory(jnp.zeros(()), c, jnp.abs(point.value), identity, point.u, point.gradient)

    def direction(self, point: Point, line: Line) -> tuple[Array, _Memory]:
        old, gradient, size = line.memory, point.gradient, jnp.abs(point.value)
        next_multiplier, s = old.multiplier + old.c * point.value, point.u - old.u
        inverse = old.inverse_hessian.updated(s, s + next_multiplier * (gradient - old.gradient))
        h_gradient = inverse.times(gradient)

        def newton(multiplier: Array, c: Array) -> Array:
            # The penalty's own curvature c∇G∇Gᵀ is known, and added by Sherman and Morrison.
            plain = inverse.times(point.u) + (multiplier + c * point.value) * h_gradient
            return (
                c * dot(gradient, plain) / (1 + c * dot(gradient, h_gradient)) * h_gradient - plain
            )

        solved = norm(newton(old.multiplier, old.c)) <= 0.1 * jnp.abs(point.distance)
        multiplier = jnp.where(solved, next_multiplier, old.multiplier)
        c = old.c * jnp.where(solved & (size > old.violation / 4), 4.0, 1.0)
        violation = jnp.where(solved, size, old.violation)
        return newton(multiplier, c), _Memory(multiplier, c, violation, inverse, point.u, gradient)

    def merit(self, point: Point, line: Line) -> Array:
        price = line.memory.multiplier + 0.5 * line.memory.c * point.value
        return 0.5 * dot(point.u, point.u) + price * point.value
