"""The normal and lognormal distributions."""

import jax.numpy as jnp
from jax import Array

from jaxform.distributions.family import Family, Parameters, Symmetric, log_or_minus_infinity


class Normal(Symmetric):
    """`Normal(mean=, std= or cov=)`."""

    __init__ = Family.__init__
    _native = ("mean", "std")

    @staticmethod
    def _native_from_moments(mean: Array, std: Array) -> Parameters:
        return {"mean": mean, "std": std}

    @staticmethod
    def _moments_from_native(mean: Array, std: Array) -> tuple[Array, Array]:
        return mean, std

    @staticmethod
    def _x(z: Array, mean: Array, std: Array) -> Array:
        return mean + std * z

    @staticmethod
    def _z(x: Array, mean: Array, std: Array) -> Array:
        return (x - mean) / std


class LogNormal(Family):
    """`LogNormal(mean=, std= or cov=)`, or `LogNormal(log_mean=, log_std=)` for those of ln X."""

    __init__ = Family.__init__
    _native = ("log_mean", "log_std")
    _starts_at_zero = _reshapes = True

    @staticmethod
    def _native_from_moments(mean: Array, std: Array) -> Parameters:
        log_variance = jnp.log1p((std / mean) ** 2)
        return {"log_mean": jnp.log(mean) - log_variance / 2, "log_std": jnp.sqrt(log_variance)}

    @staticmethod
    def _moments_from_native(log_mean: Array, log_std: Array) -> tuple[Array, Array]:
        mean = jnp.exp(log_mean + log_std**2 / 2)
        return mean, mean * jnp.sqrt(jnp.expm1(log_std**2))

    @staticmethod
    def _x(z: Array, log_mean: Array, log_std: Array) -> Array:
        return jnp.exp(log_mean + log_std * z)

    @staticmethod
    def _z(x: Array, log_mean: Array, log_std: Array) -> Array:
        return (log_or_minus_infinity(x) - log_mean) / log_std

    def _z_of_mean(self) -> Array:
        return jnp.broadcast_to(self.log_std / 2, self.shape_of_value)
