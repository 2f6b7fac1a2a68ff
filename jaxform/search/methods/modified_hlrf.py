"""HLRF with a merit function that measures the optimality conditions."""

from typing import Any, ClassVar

from jax import Array

from jaxform._arrays import dot
from jaxform.search.line_search import Line, LineSearch
from jaxform.search.method import positive
from jaxform.search.point import Point


class ModifiedHLRF(LineSearch):
    """Steps towards f(u) until m = ½‖u across ∇G‖² + ½cG² falls (Liu and Der Kiureghian, Eq. 37).

    The direction need not lower m, so the search can stall. By default c = 10/‖∇G‖² at the start.
    """

    c: Any = positive("c", None)

    uses_trial_gradients: ClassVar[bool] = True

    def remember(self, point: Point) -> Array:
        return 10 / point.slope**2 if self.c is None else self.c

    def direction(self, point: Point, line: Line) -> tuple[Array, Array]:
        return point.hlrf - point.u, line.memory

    def merit(self, point: Point, line: Line) -> Array:
        return 0.5 * (dot(point.across, point.across) + line.memory * point.value**2)

    def descent(self, point: Point, line: Line) -> Array:
        # Exact for a linear G; the true slope would need the Hessian.
        return -2 * self.merit(point, line)
