"""The probability beyond the paraboloid t = β + ½ Σ κᵢ vᵢ², for β ≥ 0.

Each asymptotic formula comes with whether it applies, and is finite where it does not.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxform.distributions import standard_normal as normal

_NODES = 64
# A factor 1 + βκ this small is zero but for the error in β.
_LEAST_FACTOR = 1e-5


def _product(scale: Array, curvatures: Array) -> tuple[Array, Array]:
    """Π (1 + scale·κ)^−½. The curvatures may have a last axis of two: one for each half-axis."""
    factors = 1 + scale * curvatures
    applies = factors > _LEAST_FACTOR
    roots = lax.rsqrt(jnp.where(applies, factors, 1.0))
    return jnp.prod(jnp.mean(roots, axis=1) if roots.ndim == 2 else roots), jnp.all(applies)


def _hazard(beta: Array) -> Array:
    return jnp.exp(normal.log_pdf(beta) - normal.log_cdf(-beta))


def breitung(beta: Array, curvatures: Array) -> tuple[Array, Array]:
    product, applies = _product(beta, curvatures)
    return normal.cdf(-beta) * product, applies


def hohenbichler(beta: Array, curvatures: Array) -> tuple[Array, Array]:
    product, applies = _product(_hazard(beta), curvatures)
    return normal.cdf(-beta) * product, applies


def tvedt(beta: Array, curvatures: Array) -> tuple[Array, Array]:
    """The three-term formula."""
    (first, _), (second, applies) = _product(beta, curvatures), _product(beta + 1, curvatures)
    safe = jnp.where(applies, curvatures, 0.0)
    log_size, phase = _complex_product(beta, jnp.ones(1), safe)
    third = jnp.exp(log_size[0]) * jnp.cos(phase[0])
    corrections = (first - second) + (beta + 1) * (first - third)
    return normal.cdf(-beta) * (first + (beta - _hazard(beta)) * corrections), applies


def _complex_product(real: Array, imaginary: Array, curvatures: Array) -> tuple[Array, Array]:
    """The log-modulus and phase of Π (1 + κs)^−½ at each s = real + i·imaginary."""
    rows = curvatures.reshape(len(curvatures), -1 if len(curvatures) else 1)
    base = 1 + real * rows
    ratio = imaginary[:, None, None] * (rows / base)
    log_size, phase = -0.5 * jnp.log(base) - 0.25 * jnp.log1p(ratio**2), -0.5 * jnp.arctan(ratio)
    if rows.shape[1] == 2:
        x, y = (
            jnp.mean(jnp.exp(log_size) * f(phase), 2, keepdims=True) for f in (jnp.cos, jnp.sin)
        )
        log_size, phase = 0.5 * jnp.log(x**2 + y**2), jnp.arctan2(y, x)
    return jnp.sum(log_size, axis=(1, 2)), jnp.sum(phase, axis=(1, 2))


def paraboloid(beta: Array, curvatures: Array) -> Array:
    """The exact content, for any curvatures: (1/2πi) ∫ exp(s²/2 − βs) Π (1 + κs)^−½ ds/s.

    The path is vertical, through the integrand's saddle point, where nothing cancels.
    """
    real, width = _saddle_point(*lax.stop_gradient((beta, curvatures)))
    spacing = jnp.arcsinh(6.5 / width) / _NODES
    t = spacing * (np.arange(_NODES) + 0.5)
    y = width * jnp.sinh(t)
    log_size, phase = _complex_product(real, y, curvatures)
    size = jnp.exp(log_size + 0.5 * (real**2 - y**2) - beta * real) / (real**2 + y**2)
    phase += y * (real - beta)
    integrand = size * (real * jnp.cos(phase) + y * jnp.sin(phase))
    return spacing / np.pi * jnp.sum(integrand * jnp.hypot(width, y))


def _saddle_point(beta: Array, curvatures: Array) -> tuple[Array, Array]:
    """Where the integrand is least on the real axis, and the width of its peak across that."""
    share, flat = 0.5 / (2 if curvatures.ndim == 2 else 1), curvatures.ravel()

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        s = jnp.sqrt(ends[0] * ends[1])
        falling = s - beta - 1 / s - share * jnp.sum(flat / (1 + s * flat)) < 0
        return jnp.where(falling, s, ends[0]), jnp.where(falling, ends[1], s)

    highest = 1 / jnp.max(-flat, initial=1e-3)
    real = lax.fori_loop(0, 16, halve, (1e-4 * highest, highest))[0]
    return real, lax.rsqrt(1 + real**-2 + share * jnp.sum((flat / (1 + real * flat)) ** 2))
