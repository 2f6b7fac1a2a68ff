"""Probabilities of unions and intersections of half-spaces α·u ≥ β, accurate when tiny."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxform._arrays import epsilon
from jaxform.distributions import standard_normal as normal

_LOG2_POINTS = 14
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def both_beyond(first: Array, second: Array, rho: Array) -> Array:
    """P(Z₁ ≥ first, Z₂ ≥ second), by Plackett's integral over the angle whose sine is ρ."""
    span = jnp.arcsin(jnp.clip(rho, -1 + 10 * epsilon(), 1 - 10 * epsilon()))
    angle = span * (_NODES + 1) / 2
    exponent = (first - second * jnp.sin(angle)) ** 2 / jnp.cos(angle) ** 2 + second**2
    integral = span / (4 * np.pi) * jnp.sum(_WEIGHTS.copy() * jnp.exp(-0.5 * exponent))
    return jnp.maximum(normal.cdf(-first) * normal.cdf(-second) + integral, 0.0)


def ditlevsen_bounds(singles: Array, pairs: Array) -> tuple[Array, Array]:
    """On a union, from the probabilities of its events, likeliest first, and of each two."""
    earlier = jnp.tril(pairs, -1)
    lower = jnp.sum(jnp.maximum(singles - jnp.sum(earlier, axis=1), 0.0))
    return lower, jnp.minimum(jnp.sum(singles - jnp.max(earlier, axis=1)), 1.0)


@functools.cache
def _points(size: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=1).random_base2(_LOG2_POINTS).T.clip(1e-7, 1 - 1e-7)


def all_beyond(limits: Array, correlation: Array) -> Array:
    """P(Z ≥ limits) by Genz's separation of variables, on a fixed Sobol set.

    The rarest event goes first, so that every point falls inside it. The correlation matrix may
    be singular, as it is with more components than variables.
    """
    order = jnp.argsort(-limits)
    limits, correlation = limits[order], correlation[order][:, order]
    ridge = max(1e-10, 100 * epsilon()) * jnp.eye(len(limits))
    factor, points = jnp.linalg.cholesky(correlation + ridge), _points(len(limits)).copy()

    def condition(drawn: Array, step: Any) -> tuple[Array, Array]:
        k, uniform = step
        shift = jnp.matmul(factor[k], drawn, precision="highest")
        share = normal.cdf((shift - limits[k]) / factor[k, k])
        tail = jnp.maximum(uniform * share, jnp.finfo(share.dtype).tiny ** 0.9)
        return drawn.at[k].set(-jax.scipy.special.ndtri(tail)), share

    shares = lax.scan(condition, jnp.zeros(points.shape), (jnp.arange(len(limits)), points))[1]
    return jnp.mean(jnp.prod(shares, axis=0))
