"""The exponential and Rayleigh distributions: unshifted by mean alone, shifted with a std."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxform.distributions.extreme import Weibull
from jaxform.distributions.family import Family, Parameters
from jaxform.distributions.standard_normal import log_cdf

_RAYLEIGH_MEAN, _RAYLEIGH_STD = math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2)


class Exponential(Family):
    """`Exponential(mean=)`, `Exponential(mean=, std= or cov=)` or `Exponential(rate=, shift=0)`."""

    __init__ = Family.__init__
    _native = ("rate", "shift")
    _defaults: ClassVar = {"shift": 0.0}
    _by_mean_alone = True

    @staticmethod
    def _native_from_moments(mean: Array, std: Array | None) -> Parameters:
        if std is None:
            return {"rate": 1 / mean, "shift": 0.0}
        return {"rate": 1 / std, "shift": mean - std}

    @staticmethod
    def _moments_from_native(rate: Array, shift: Array) -> tuple[Array, Array]:
        return shift + 1 / rate, 1 / rate

    @staticmethod
    def _x(z: Array, rate: Array, shift: Array) -> Array:
        return shift - log_cdf(-z) / rate

    @staticmethod
    def _z(x: Array, rate: Array, shift: Array) -> Array:
        return Weibull._z(x - shift, jnp.array(1.0), 1 / rate)


class Rayleigh(Family):
    """`Rayleigh(mean=)`, `Rayleigh(mean=, std= or cov=)` or `Rayleigh(scale=, shift=0)`."""

    __init__ = Family.__init__
    _native = ("scale", "shift")
    _defaults: ClassVar = {"shift": 0.0}
    _by_mean_alone = True

    @staticmethod
    def _native_from_moments(mean: Array, std: Array | None) -> Parameters:
        if std is None:
            return {"scale": mean / _RAYLEIGH_MEAN, "shift": 0.0}
        return {"scale": std / _RAYLEIGH_STD, "shift": mean - _RAYLEIGH_MEAN * std / _RAYLEIGH_STD}

    @staticmethod
    def _moments_from_native(scale: Array, shift: Array) -> tuple[Array, Array]:
        return shift + _RAYLEIGH_MEAN * scale, _RAYLEIGH_STD * scale

    @staticmethod
    def _x(z: Array, scale: Array, shift: Array) -> Array:
        return shift + Weibull._x(z, jnp.array(2.0), math.sqrt(2) * scale)

    @staticmethod
    def _z(x: Array, scale: Array, shift: Array) -> Array:
        return Weibull._z(x - shift, jnp.array(2.0), math.sqrt(2) * scale)
