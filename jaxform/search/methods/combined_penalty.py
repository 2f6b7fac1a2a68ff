"""Luenberger's combined penalty method (Liu and Der Kiureghian, Section 8)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import dot, epsilon, norm
from jaxform.search.line_search import Line, LineSearch
from jaxform.search.method import positive
from jaxform.search.point import Point


class _Memory(NamedTuple):
    c: Array
    went_across: Array


class CombinedPenalty(LineSearch):
    """Minimises q = ½‖u‖² + ½cG² by Newton steps along ∇G (Eq. 27) and steepest descent across it.

    The minimum lies β/(c‖∇G‖²) short of the surface, so a given c that is too small never
    converges. By default c starts at 10/‖∇G‖² and grows tenfold whenever that is the main error.
    """

    c: Any = positive("c", None)

    def armijo(self) -> tuple[float, float]:
        return 0.2, 0.5

    def remember(self, point: Point) -> _Memory:
        return _Memory(10 / point.slope**2 if self.c is None else self.c, jnp.array(True))

    def direction(self, point: Point, line: Line) -> tuple[Array, _Memory]:
        c, went_across = line.memory
        along, radius = dot(point.alpha, point.u), norm(point.u)

        def pull(c: Array) -> Array:
            """The part of ∇q along alpha."""
            return along - c * point.slope * point.value

        if self.c is None:
            solved = jnp.abs(pull(c)) <= 0.1 * radius
            c *= jnp.where(solved & (norm(point.across) < jnp.abs(point.distance)), 10.0, 1.0)
        newton = -pull(c) / (c * point.slope**2)
        normal = went_across | (jnp.abs(pull(c)) > 0.1 * radius)
        normal &= jnp.abs(newton) > point.noise + 8 * epsilon() * radius
        # Once q is least along ∇G, −∇q is the part of −u across it.
        return jnp.where(normal, newton * point.alpha, -point.across), _Memory(c, ~normal)

    def merit(self, point: Point, line: Line) -> Array:
        return 0.5 * (dot(point.u, point.u) + line.memory.c * point.value**2)
