"""HLRF with a differentiable merit function and Wolfe's conditions."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot
from jaxform.search.line_search import Line, LineSearch
from jaxform.search.method import fraction, positive
from jaxform.search.point import Point


class _Memory(NamedTuple):
    c: Array
    too_short: Array
    too_long: Array


class NewHLRF(LineSearch):
    """nHLRF: steps towards f(u) under Wolfe's conditions (m1, m2) on m = ½‖u‖² + ½cG².

    c is `eta` times the least value that makes the direction one of descent, and at least
    100/‖∇G‖².
    """

    m1: Any = fraction("m1", 0.1)
    m2: Any = fraction("m2", 0.9)
    eta: Any = positive("eta", 2.0)

    uses_trial_gradients: ClassVar[bool] = True

    def armijo(self) -> tuple[Array, float]:
        return self.m1, 0.5

    def remember(self, point: Point) -> _Memory:
        return _Memory(jnp.zeros(()), jnp.zeros(()), jnp.array(jnp.inf))

    def direction(self, point: Point, line: Line) -> tuple[Array, _Memory]:
        direction = point.hlrf - point.u
        rise = dot(point.u, direction)
        least = jnp.where((rise > 0) & (point.value != 0), rise / point.value**2, 0.0)
        c = jnp.maximum(self.eta * least, 100 / point.slope**2)
        return direction, self.remember(point)._replace(c=c)

    def merit(self, point: Point, line: Line) -> Array:
        return 0.5 * (dot(point.u, point.u) + line.memory.c * point.value**2)

    def accept(self, point: Point, trial: Point, state: Line) -> Array:
        flatter = self.descent(trial, state) >= self.m2 * self.descent(point, state)
        bracket_spent = state.memory.too_short > 0.9 * state.memory.too_long
        return super().accept(point, trial, state) & (flatter | bracket_spent)

    def retry(self, point: Point, trial: Point, state: Line) -> tuple[Array, Line]:
        fell, (c, short, long) = super().accept(point, trial, state), state.memory
        short, long = jnp.where(fell, state.length, short), jnp.where(fell, long, state.length)
        length = jnp.where(jnp.isinf(long), 2 * short, (short + long) / 2)
        line = Line(state.direction, length, _Memory(c, short, long))
        return point.u + length * state.direction, line
