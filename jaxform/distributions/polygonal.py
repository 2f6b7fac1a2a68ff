"""The uniform and triangular distributions."""

import math

import jax.numpy as jnp
from jax import Array

from jaxform.distributions import standard_normal as normal
from jaxform.distributions.base import Rules
from jaxform.distributions.family import Family, Parameters, Symmetric


class Uniform(Symmetric):
    """`Uniform(lower=, upper=)`, or `Uniform(mean=, std= or cov=)`."""

    __init__ = Family.__init__
    _native = ("lower", "upper")

    @staticmethod
    def _native_from_moments(mean: Array, std: Array) -> Parameters:
        return {"lower": mean - math.sqrt(3) * std, "upper": mean + math.sqrt(3) * std}

    @staticmethod
    def _moments_from_native(lower: Array, upper: Array) -> tuple[Array, Array]:
        return (lower + upper) / 2, (upper - lower) / math.sqrt(12)

    @staticmethod
    def _x(z: Array, lower: Array, upper: Array) -> Array:
        # Measured from the nearer bound, since Φ(z) rounds to 1 in the upper tail.
        inward = jnp.where(z > 0, -1.0, 1.0)
        return jnp.where(z > 0, upper, lower) + inward * (upper - lower) * normal.cdf(inward * z)

    @staticmethod
    def _z(x: Array, lower: Array, upper: Array) -> Array:
        below, above = jnp.maximum(x - lower, 0.0), jnp.maximum(upper - x, 0.0)
        return normal.from_tails(below / (upper - lower), above / (upper - lower))


class Triangular(Family):
    """`Triangular(lower=, mode=, upper=)`; symmetric if given by `mean` with `std` or `cov`."""

    __init__ = Family.__init__
    _native = ("lower", "mode", "upper")

    @staticmethod
    def _native_from_moments(mean: Array, std: Array) -> Parameters:
        half_width = math.sqrt(6) * std
        return {"lower": mean - half_width, "mode": mean, "upper": mean + half_width}

    @staticmethod
    def _moments_from_native(lower: Array, mode: Array, upper: Array) -> tuple[Array, Array]:
        left, right = mode - lower, upper - mode
        return (lower + mode + upper) / 3, jnp.sqrt((left**2 + left * right + right**2) / 18)

    @staticmethod
    def _x(z: Array, lower: Array, mode: Array, upper: Array) -> Array:
        width, left, right = upper - lower, mode - lower, upper - mode
        rising = jnp.where(z > 0, normal.cdf(-z) * width > right, normal.cdf(z) * width <= left) & (
            left > 0
        ) | (right <= 0)
        inward = jnp.where(rising, 1.0, -1.0)
        foot, head = jnp.where(rising, lower, upper), jnp.where(rising, upper, lower)
        side, other_side = jnp.where(rising, left, right), jnp.where(rising, right, left)
        from_foot = jnp.sqrt(width * side) * jnp.exp(0.5 * normal.log_cdf(inward * z))
        # width − from_foot without cancellation, for a mode at or near the far bound.
        from_head = width * (other_side + side * normal.cdf(-inward * z)) / (width + from_foot)
        return jnp.where(
            from_foot < from_head, foot + inward * from_foot, head - inward * from_head
        )

    @staticmethod
    def _z(x: Array, lower: Array, mode: Array, upper: Array) -> Array:
        width, left, right = upper - lower, mode - lower, upper - mode
        x = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
        rising = (x < mode) | (right <= 0)
        from_foot = jnp.where(rising, x - lower, upper - x)
        side, other_side = jnp.where(rising, left, right), jnp.where(rising, right, left)
        near = from_foot**2 / (width * side)
        far = (other_side + jnp.abs(mode - x) * (1 + from_foot / side)) / width
        return jnp.where(rising, 1.0, -1.0) * normal.from_tails(near, far)

    def _rules(self) -> Rules:
        yield from super()._rules()
        if "mode" in self.given:
            between = (self.lower <= self.mode) & (self.mode <= self.upper)
            yield between, "mode must lie between lower and upper"
