"""The two-step Lagrangian-based method of Roudak, Karamloo and Shayanfar (2022)."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot, epsilon, norm
from jaxform.search.method import Method, positive
from jaxform.search.point import Point


class _State(NamedTuple):
    length: Array
    lagrangian: Array
    aim: Array
    # Whether the trial is U′, from which the second movement starts.
    midway: Array


class TSLB(Method):
    """A step of length α down f = ½‖u‖² + λG, then a Newton step to the surface (Eqs. 10–19).

    α starts at `length` and is divided by `shrink` whenever f rises.
    """

    length: Any = positive("length", 0.5)
    shrink: Any = positive("shrink", 1.5)

    uses_trial_gradients: ClassVar[bool] = True

    def init(self, point: Point) -> _State:
        return _State(jnp.asarray(self.length), jnp.array(jnp.inf), point.u, jnp.array(False))

    def step(self, point: Point, state: _State) -> tuple[Array, _State]:
        lagrangian = 0.5 * dot(point.u, point.u) + point.multiplier * point.value
        # A tie in rounding counts as a rise, or α would stop shrinking just short of `tol`.
        rose = lagrangian >= state.lagrangian
        length = state.length / jnp.where(rose, self.shrink, 1.0)
        # Eq. 12 is 0/0 where ∇f vanishes, as at the origin: only the second movement is made.
        size = norm(point.across)
        moves = size > 8 * epsilon() * norm(point.u)
        aim = point.u + jnp.where(
            moves, -length * point.across / size, point.distance * point.alpha
        )
        return aim, _State(length, lagrangian, aim, moves)

    def accept(self, point: Point, trial: Point, state: _State) -> Array:
        return ~state.midway

    def retry(self, point: Point, trial: Point, state: _State) -> tuple[Array, _State]:
        return state.aim + trial.distance * trial.alpha, state._replace(midway=jnp.array(False))
