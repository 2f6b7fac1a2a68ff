"""Methods made of a direction, a merit function and Armijo's rule."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot, epsilon
from jaxform.search.method import Method
from jaxform.search.point import Point


class Line(NamedTuple):
    direction: Array
    length: Array
    memory: Any


class LineSearch(Method):
    """Takes the largest step bⁱ with m(u + bⁱd) − m(u) ≤ a bⁱ ∇m·d."""

    def armijo(self) -> tuple[Any, Any]:
        """The constants a and b."""
        return 0.1, 0.5

    def remember(self, point: Point) -> Any:
        """The memory at the start."""
        return None

    @abc.abstractmethod
    def direction(self, point: Point, line: Line) -> tuple[Array, Any]:
        """The direction from a new iterate, reached along `line`, and the memory to keep."""

    @abc.abstractmethod
    def merit(self, point: Point, line: Line) -> Array:
        """The merit of the point that lies `line.length` along the line."""

    def descent(self, point: Point, line: Line) -> Array:
        """∇m·d at a point of the line."""

        def merit(move: Array) -> Array:
            value = point.value + move * dot(point.gradient, line.direction)
            moved = point._replace(u=point.u + move * line.direction, value=value)
            return self.merit(moved, line._replace(length=line.length + move))

        return jax.jvp(merit, (jnp.zeros(()),), (jnp.ones(()),))[1]

    def init(self, point: Point) -> Line:
        return Line(jnp.zeros_like(point.u), jnp.zeros(()), self.remember(point))

    def step(self, point: Point, state: Line) -> tuple[Array, Line]:
        direction, memory = self.direction(point, state)
        return point.u + direction, Line(direction, jnp.ones(()), memory)

    def accept(self, point: Point, trial: Point, state: Line) -> Array:
        foot = state._replace(length=jnp.zeros(()))
        before = self.merit(point, foot)
        # Near the solution the decrease asked for is smaller than rounding in the merit.
        blurred = point._replace(
            value=point.value + jnp.sign(point.value) * point.noise * point.slope
        )
        rounding = jnp.abs(self.merit(blurred, foot) - before) + 4 * epsilon() * jnp.abs(before)
        wanted = self.armijo()[0] * state.length * self.descent(point, foot)
        return trial.usable & (self.merit(trial, state) - before <= wanted + rounding)

    def retry(self, point: Point, trial: Point, state: Line) -> tuple[Array, Line]:
        length = self.armijo()[1] * state.length
        return point.u + length * state.direction, state._replace(length=length)
