"""Distributions built on the incomplete gamma and beta functions."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxform.distributions.base import Rules
from jaxform.distributions.family import Family, Parameters, Symmetric, log_or_minus_infinity
from jaxform.distributions.log_concave import t_from_normal, t_to_normal

# e^this times any likely shape is still finite in float32.
_LARGEST_LOG_RATIO = 50.0


def _gamma_kernel(t: Array, side: Array, shape: Array) -> Array:
    """t = ln(x / mean)."""
    return shape * (t - jnp.expm1(jnp.minimum(t, _LARGEST_LOG_RATIO)))


def _beta_kernel(t: Array, side: Array, a: Array, b: Array) -> Array:
    """t = logit(x) − logit(mean)."""
    decay = jnp.where(side > 0, b, a)
    return -decay * side * t - (a + b) * jnp.log1p(decay / (a + b) * jnp.expm1(-side * t))


class Gamma(Family):
    """`Gamma(mean=, std= or cov=)` or `Gamma(shape=, scale=)`."""

    __init__ = Family.__init__
    _native = ("shape", "scale")
    _starts_at_zero = _reshapes = True

    @staticmethod
    def _native_from_moments(mean: Array, std: Array) -> Parameters:
        return {"shape": (mean / std) ** 2, "scale": std * (std / mean)}

    @staticmethod
    def _moments_from_native(shape: Array, scale: Array) -> tuple[Array, Array]:
        return shape * scale, jnp.sqrt(shape) * scale

    @staticmethod
    def _x(z: Array, shape: Array, scale: Array) -> Array:
        return shape * scale * jnp.exp(t_from_normal(_gamma_kernel, z, shape))

    @staticmethod
    def _z(x: Array, shape: Array, scale: Array) -> Array:
        t = log_or_minus_infinity(x / (shape * scale))
        beyond_kernel = t > _LARGEST_LOG_RATIO - 10
        z = t_to_normal(_gamma_kernel, jnp.where(beyond_kernel, jnp.inf, t), shape)
        # So far out that the quadrature loses the tail to rounding, which is then e^(−x/scale).
        remote = x / scale > 1e6 * (1 + shape)
        return jnp.where(remote, jnp.sqrt(2 * jnp.where(remote, x / scale, 1.0)), z)


class ChiSquare(Family):
    """`ChiSquare(dof=, shift=0)` or `ChiSquare(mean=)`; shifted if given a `std` or `cov` too."""

    __init__ = Family.__init__
    _native = ("dof", "shift")
    _defaults: ClassVar = {"shift": 0.0}
    _by_mean_alone = _reshapes = True

    @staticmethod
    def _native_from_moments(mean: Array, std: Array | None) -> Parameters:
        if std is None:
            return {"dof": mean, "shift": 0.0}
        return {"dof": std**2 / 2, "shift": mean - std**2 / 2}

    @staticmethod
    def _moments_from_native(dof: Array, shift: Array) -> tuple[Array, Array]:
        return shift + dof, jnp.sqrt(2 * dof)

    @staticmethod
    def _x(z: Array, dof: Array, shift: Array) -> Array:
        return shift + Gamma._x(z, dof / 2, jnp.array(2.0))

    @staticmethod
    def _z(x: Array, dof: Array, shift: Array) -> Array:
        return Gamma._z(x - shift, dof / 2, jnp.array(2.0))


class Beta(Family):
    """`Beta(mean=, std= or cov=, lower=0, upper=1)`, or with `shape_a` and `shape_b`.

    The density is proportional to (x − lower)^(shape_a − 1) (upper − x)^(shape_b − 1).
    """

    __init__ = Family.__init__
    _native = ("shape_a", "shape_b", "lower", "upper")
    _beside_moments = ("lower", "upper")
    _defaults: ClassVar = {"lower": 0.0, "upper": 1.0}
    _reshapes = True

    @staticmethod
    def _native_from_moments(mean: Array, std: Array, lower: Array, upper: Array) -> Parameters:
        below, above = mean - lower, upper - mean
        per_length = ((below / std) * (above / std) - 1) / (upper - lower)
        shapes = {"shape_a": per_length * below, "shape_b": per_length * above}
        return shapes | {"lower": lower, "upper": upper}

    @staticmethod
    def _moments_from_native(
        shape_a: Array, shape_b: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        total = shape_a + shape_b
        unit = (upper - lower) / total
        return lower + unit * shape_a, unit * jnp.sqrt(shape_a * shape_b / (total + 1))

    @staticmethod
    def _x(z: Array, shape_a: Array, shape_b: Array, lower: Array, upper: Array) -> Array:
        logit = t_from_normal(_beta_kernel, z, shape_a, shape_b) + jnp.log(shape_a / shape_b)
        inward = jnp.where(logit > 0, -1.0, 1.0)
        from_bound = (upper - lower) * jax.lax.logistic(inward * logit)
        return jnp.where(logit > 0, upper, lower) + inward * from_bound

    @staticmethod
    def _z(x: Array, shape_a: Array, shape_b: Array, lower: Array, upper: Array) -> Array:
        logit = log_or_minus_infinity(x - lower) - log_or_minus_infinity(upper - x)
        return t_to_normal(_beta_kernel, logit - jnp.log(shape_a / shape_b), shape_a, shape_b)

    def _rules(self) -> Rules:
        yield from super()._rules()
        if (std := self._given_std()) is not None:
            bounds = self._beside()
            below, above = (
                self.given["mean"] - bounds["lower"],
                bounds["upper"] - self.given["mean"],
            )
            yield (below > 0) & (above > 0), "mean must lie between lower and upper"
            yield (
                (below / std) * (above / std) > 1,
                "no Beta has these moments: std must be below sqrt((mean - lower)(upper - mean))",
            )


class StudentT(Symmetric):
    """`StudentT(dof=, location=0, scale=1)` or `StudentT(mean=, std= or cov=, dof=)`."""

    __init__ = Family.__init__
    _native = ("dof", "location", "scale")
    _beside_moments = ("dof",)
    _defaults: ClassVar = {"location": 0.0, "scale": 1.0}

    @staticmethod
    def _native_from_moments(mean: Array, std: Array, dof: Array) -> Parameters:
        return {"dof": dof, "location": mean, "scale": std * jnp.sqrt(1 - 2 / dof)}

    @staticmethod
    def _moments_from_native(dof: Array, location: Array, scale: Array) -> tuple[Array, Array]:
        std = scale * jnp.sqrt(dof / jnp.where(dof > 2, dof - 2, 1.0))
        return jnp.where(dof > 1, location, jnp.nan), jnp.where(dof > 2, std, jnp.inf)

    @staticmethod
    def _x(z: Array, dof: Array, location: Array, scale: Array) -> Array:
        # T = √ν sinh(½ logit B) for B ~ Beta(ν/2, ν/2), which is smooth through the centre.
        logit = t_from_normal(_beta_kernel, z, dof / 2, dof / 2)
        return location + scale * jnp.sqrt(dof) * jnp.sinh(logit / 2)

    @staticmethod
    def _z(x: Array, dof: Array, location: Array, scale: Array) -> Array:
        logit = 2 * jnp.arcsinh((x - location) / (scale * jnp.sqrt(dof)))
        return t_to_normal(_beta_kernel, logit, dof / 2, dof / 2)

    def _rules(self) -> Rules:
        yield from super()._rules()
        if "mean" in self.given:
            yield self.dof > 2, "dof must exceed 2 for the standard deviation to exist"
