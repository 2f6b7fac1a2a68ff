"""Newton's method on the optimality conditions."""

import jax.numpy as jnp
from jax import Array

from jaxform.search.method import Method
from jaxform.search.point import Point


class LagrangeNewton(Method):
    """Solves u + λ∇G = 0 and G = 0 with no safeguard (Liu and Der Kiureghian, Eq. 34).

    It is drawn to saddles as much as to minima; a saddle is reported as `NOT_NEAREST`.
    """

    @property
    def uses_hessian(self) -> bool:
        return True

    def init(self, point: Point) -> Array:
        return point.multiplier

    def step(self, point: Point, state: Array) -> tuple[Array, Array]:
        assert point.hessian is not None
        border = -point.alpha[:, None]
        curvature = jnp.eye(point.u.size) + state * point.hessian
        matrix = jnp.block([[curvature, border], [border.T, jnp.zeros((1, 1))]])
        solution = jnp.linalg.solve(matrix, -jnp.append(point.u, point.distance))
        return point.u + solution[:-1], solution[-1] / point.slope
