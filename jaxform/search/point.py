"""A point of standard space with the limit state's linearisation there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxform._arrays import dot, norm

# Rounding that moves the surface further than this is no floor to stop at.
_LARGEST_FLOOR = 1e-3


class Point(NamedTuple):
    """What a method knows about one point. `slope` is ‖∇G‖ and `alpha` is −∇G/‖∇G‖."""

    u: Array
    value: Array
    slope: Array
    alpha: Array
    # How far rounding in g can move the surface, as a length in u.
    noise: Array
    # ∇²G, for methods that set `uses_hessian`.
    hessian: Array | None = None

    @property
    def gradient(self) -> Array:
        return -self.slope * self.alpha

    @property
    def distance(self) -> Array:
        """How far along `alpha` the linearised surface lies: G/‖∇G‖."""
        return self.value / self.slope

    @property
    def across(self) -> Array:
        """The part of u across the gradient."""
        return self.u - dot(self.alpha, self.u) * self.alpha

    @property
    def residual(self) -> Array:
        """The larger of the two lengths that vanish at a design point."""
        return jnp.maximum(jnp.abs(self.distance), norm(self.across))

    @property
    def beta(self) -> Array:
        """The signed distance from the origin to the linearised surface."""
        return dot(self.alpha, self.u) + self.distance

    @property
    def hlrf(self) -> Array:
        """The point of the linearised surface that is nearest the origin."""
        return self.beta * self.alpha

    @property
    def multiplier(self) -> Array:
        """The λ that makes u + λ∇G smallest."""
        return dot(self.alpha, self.u) / self.slope

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.slope)

    @property
    def usable(self) -> Array:
        return self.finite & (self.slope > 0)


def length_and_direction(gradient: Array) -> tuple[Array, Array]:
    """‖∇G‖ and −∇G/‖∇G‖, without squaring a gradient of any scale."""
    size = lax.stop_gradient(jnp.sum(jnp.abs(gradient)))
    scaled = gradient * (1 / jnp.where(size > 0, size, 1.0))
    length = norm(scaled)
    return size * length, scaled * (-1 / jnp.where(size > 0, length, 1.0))


def point_from(
    u: Array, value: Array, gradient: Array, noise: Array, hessian: Array | None = None
) -> Point:
    slope, alpha = length_and_direction(gradient)
    return Point(u, value, slope, alpha, jnp.minimum(noise / slope, _LARGEST_FLOOR), hessian)
