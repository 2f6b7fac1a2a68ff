"""HLRF shortened by a quadratic fit."""

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot
from jaxform.search.method import Method
from jaxform.search.point import Point

_SHORTEST_SHARE = 0.05


class RelaxedHLRF(Method):
    """u ← u + α (f(u) − u), where α ≤ 1 minimises a parabola fitted to the Lagrangian.

    The parabola takes the Lagrangian's value and slope at u and its value at f(u).
    """

    def init(self, point: Point) -> Array:
        """Whether the trial has been relaxed already."""
        return jnp.array(False)

    def step(self, point: Point, state: Array) -> tuple[Array, Array]:
        return point.hlrf, jnp.array(False)

    def _share(self, point: Point, trial: Point) -> Array:
        step = point.hlrf - point.u
        squared = dot(step, step)
        # With the multiplier of f(u) the slope is −‖step‖², and G's curvature gives the rest.
        bend = squared + 2 * point.beta * trial.value / point.slope
        share = jnp.where(bend > squared, jnp.maximum(squared / bend, _SHORTEST_SHARE), 1.0)
        return jnp.where(trial.usable, share, 0.5)

    def accept(self, point: Point, trial: Point, state: Array) -> Array:
        return state | (self._share(point, trial) == 1)

    def retry(self, point: Point, trial: Point, state: Array) -> tuple[Array, Array]:
        return point.u + self._share(point, trial) * (point.hlrf - point.u), jnp.array(True)
