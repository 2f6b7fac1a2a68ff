"""The Hasofer–Lind–Rackwitz–Fiessler iteration, whole or damped."""

from typing import Any

from jax import Array

from jaxform.search.method import Method, positive
from jaxform.search.point import Point


class HLRF(Method):
    """u ← f(u) = (∇G·u − G) ∇G / ‖∇G‖², with no safeguard (Beck, Eq. 15).

    It cycles or diverges where the surface bends away by more than 1/β.
    """

    def step(self, point: Point, state: None) -> tuple[Array, None]:
        return point.hlrf, state


class STM(Method):
    """The stability transformation u ← u + λ C (f(u) − u), with C = I and λ = `damping`."""

    damping: Any = positive("damping", 0.1)

    def step(self, point: Point, state: None) -> tuple[Array, None]:
        return point.u + self.damping * (point.hlrf - point.u), state
