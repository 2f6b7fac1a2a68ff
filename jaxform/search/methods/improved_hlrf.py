"""HLRF with a merit function for which its direction is one of descent."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot, norm
from jaxform.search.line_search import Line, LineSearch
from jaxform.search.method import fraction, positive
from jaxform.search.point import Point


class _Memory(NamedTuple):
    first_value: Array
    c: Array


class ImprovedHLRF(LineSearch):
    """Zhang and Der Kiureghian's iHLRF: Armijo's rule (a, b) on m = ½‖u‖² + c|G|.

    c follows Beck's Eq. 22 with the factor `eta`, unless it is given. The defaults are his
    iHLRF15; `ImprovedHLRF(a=0.5)` is iHLRF55.
    """

    a: Any = fraction("a", 0.1)
    b: Any = fraction("b", 0.5)
    eta: Any = positive("eta", 2.0)
    c: Any = positive("c", None)

    def armijo(self) -> tuple[Array, Array]:
        return self.a, self.b

    def remember(self, point: Point) -> _Memory:
        return _Memory(jnp.abs(point.value), jnp.zeros(()))

    def direction(self, point: Point, line: Line) -> tuple[Array, _Memory]:
        size = jnp.abs(point.value)
        far = (size >= 0.1 * line.memory.first_value) & (size > 0)
        c = jnp.maximum(norm(point.u) / point.slope, jnp.where(far, 0.5 * point.beta**2 / size, 0))
        c = self.eta * c if self.c is None else self.c
        return point.hlrf - point.u, line.memory._replace(c=c)

    def merit(self, point: Point, line: Line) -> Array:
        return 0.5 * dot(point.u, point.u) + line.memory.c * jnp.abs(point.value)
