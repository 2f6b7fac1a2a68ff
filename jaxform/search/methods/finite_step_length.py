"""HLRF that turns towards the gradient only part of the way."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot, norm
from jaxform.search.method import Method, positive
from jaxform.search.point import Point


class _State(NamedTuple):
    length: Array
    last_step: Array


class FiniteStepLength(Method):
    """Moves to where the ray through u − λ∇G/‖∇G‖ meets the linearised surface.

    λ starts at `length` and is divided by `shrink` whenever a step is longer than the last.
    An infinite λ would give HLRF.
    """

    length: Any = positive("length", 15.0)
    shrink: Any = positive("shrink", 1.5)

    def init(self, point: Point) -> _State:
        return _State(jnp.asarray(self.length), jnp.array(jnp.inf))

    def step(self, point: Point, state: _State) -> tuple[Array, _State]:
        ray = point.u + jnp.sign(point.beta) * state.length * point.alpha
        new = jnp.where(point.beta == 0, 0.0, point.beta * ray / dot(ray, point.alpha))
        step = norm(new - point.u)
        return new, _State(state.length / jnp.where(step > state.last_step, self.shrink, 1.0), step)
