"""Methods that keep to the surface (Liu and Der Kiureghian, Sections 7.2 and 12)."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot, epsilon, norm
from jaxform.search.method import Method, positive
from jaxform.search.point import Point

_ARMIJO = 0.2


class _State(NamedTuple):
    length: Array
    aim: Array
    # |G| before the last correction.
    miss: Array


class GradientProjection(Method):
    """Steps along the tangent plane (Eq. 16), then back to the surface (Eq. 18).

    The step is halved until ½‖u‖² meets Armijo's rule with ε = 0.2. A point within `accuracy`
    of the surface, as a length in u, counts as on it; Newton steps bring the start there.
    """

    accuracy: Any = positive("accuracy", 1e-3)

    def _off_surface(self, point: Point) -> Array:
        return jnp.abs(point.distance) > jnp.minimum(self.accuracy, norm(point.across))

    def _lands(self, point: Point, trial: Point) -> Array:
        return jnp.abs(trial.value) <= self.accuracy * point.slope

    def _aimed(self, point: Point, length: Array) -> _State:
        newton = point.distance * point.alpha
        step = jnp.where(self._off_surface(point), newton, newton - point.across)
        return _State(length, point.u + length * step, jnp.array(jnp.inf))

    def _improves(self, point: Point, trial: Point, state: _State) -> Array:
        # The multiplier's term takes out what either point's remaining miss adds to ½‖u‖².
        rise = 0.5 * dot(trial.u - point.u, trial.u + point.u)
        rise += point.multiplier * (trial.value - point.value)
        rounding = 4 * norm(point.u) * (point.noise + epsilon() * norm(point.u))
        wanted = point.distance**2 - _ARMIJO * dot(point.across, point.across)
        return rise <= state.length * wanted + rounding

    def init(self, point: Point) -> _State:
        return self._aimed(point, jnp.ones(()))

    def step(self, point: Point, state: _State) -> tuple[Array, _State]:
        return (state := self.init(point)).aim, state

    def accept(self, point: Point, trial: Point, state: _State) -> Array:
        nearer = jnp.abs(trial.value) < jnp.abs(point.value)
        better = self._lands(point, trial) & self._improves(point, trial, state)
        return trial.usable & jnp.where(self._off_surface(point), nearer, better)

    def _correction(self, point: Point, trial: Point) -> Array:
        return trial.value / point.slope * point.alpha

    def _keeps_correcting(self, point: Point, trial: Point, state: _State) -> Array:
        return ~self._lands(point, trial) & (jnp.abs(trial.value) < 0.8 * state.miss)

    def retry(self, point: Point, trial: Point, state: _State) -> tuple[Array, _State]:
        corrects = ~self._off_surface(point) & self._keeps_correcting(point, trial, state)
        shorter = self._aimed(point, state.length / 2)
        aim = jnp.where(corrects, state.aim + self._correction(point, trial), shorter.aim)
        length = jnp.where(corrects, state.length, shorter.length)
        return aim, _State(length, aim, jnp.where(corrects, jnp.abs(trial.value), jnp.inf))


class LinearRegression(GradientProjection):
    """Ditlevsen's method: to where the line through the origin along ∇G meets the surface.

    It is gradient projection with the whole step always taken, and can cycle as HLRF does.
    """

    uses_trial_gradients: ClassVar[bool] = True

    def _improves(self, point: Point, trial: Point, state: _State) -> Array:
        return jnp.array(True)

    def _correction(self, point: Point, trial: Point) -> Array:
        return trial.distance / dot(trial.alpha, point.alpha) * point.alpha

    def _keeps_correcting(self, point: Point, trial: Point, state: _State) -> Array:
        return jnp.array(True)
