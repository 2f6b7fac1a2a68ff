"""M. A. Roudak, M. Karamloo and M. A. Shayanfar, An iterative two-step Lagrangian-based method
for evaluation of structural reliability index, 2022. Their sixth example is `liu.noisy`."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxform as jf
from problems.case import Case


def _two_normals(g: Callable[..., Array], means: tuple[float, float], std: float) -> jf.Problem:
    return jf.Problem(g, {f"x{i}": jf.Normal(mean=m, std=std) for i, m in enumerate(means, 1)})


cubic = functools.partial(_two_normals, lambda x1, x2: x1**3 + x2**3 - 18, (10, 9.9), 5)
cubic_mixed = functools.partial(
    _two_normals, lambda x1, x2: x1**3 + x1**2 * x2 + x2**3 - 18, (10, 9.9), 5
)
quartic = functools.partial(_two_normals, lambda x1, x2: x1**4 + 2 * x2**4 - 20, (10, 10), 5)
cubic_offset = functools.partial(_two_normals, lambda x1, x2: x1**3 + x2**3 - 67.5, (10, 9.9), 5)
cosine = functools.partial(
    _two_normals, lambda x1, x2: -0.16 * (x1 - 1) ** 3 - x2 + 4 - 0.04 * jnp.cos(x1 * x2), (0, 0), 1
)


def oscillator_margin(
    mp: Array, ms: Array, kp: Array, ks: Array, zp: Array, zs: Array, Fs: Array, S0: Array
) -> Array:
    """The secondary spring's capacity less its peak force under white-noise base motion."""
    wp, ws = jnp.sqrt(kp / mp), jnp.sqrt(ks / ms)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    tuning = (wp - ws) / wa
    alone = jnp.pi * S0 / (4 * zs * ws**3)
    coupling = za * zs / (zp * zs * (4 * za**2 + tuning**2) + ms / mp * za**2)
    mean_square = alone * coupling * (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return Fs - 3 * ks * jnp.sqrt(mean_square)


OSCILLATOR_MOMENTS = {
    "mp": (1, 0.1),
    "ms": (0.01, 0.001),
    "kp": (1, 0.2),
    "ks": (0.01, 0.002),
    "zp": (0.05, 0.02),
    "zs": (0.02, 0.01),
    "Fs": (15, 1.5),
    "S0": (100, 10),
}


def _lognormals(moments: dict[str, Any]) -> dict[str, jf.Distribution]:
    return {name: jf.LogNormal(mean=mean, std=std) for name, (mean, std) in moments.items()}


def oscillator(scale: Any = 1.0) -> jf.Problem:
    """`scale` multiplies the capacity Fs."""
    capacity = {"Fs": tuple(scale * moment for moment in OSCILLATOR_MOMENTS["Fs"])}
    return jf.Problem(oscillator_margin, _lognormals(OSCILLATOR_MOMENTS | capacity))


def column_margin(P: Array, H: Array, E: Array, L: Array, I: Array, b: Array) -> Array:
    k = jnp.sqrt(P / (E * I))
    t = jnp.tan(k * L)
    spring = b**2 * (1 - jnp.sqrt(1 - 4 * H * E * I / b**2 * t**2)) ** 2 / (4 * H * E * I * t)
    return 10 - H / (E * I * k**3) * (t - k * L + spring)


def column() -> jf.Problem:
    moments = {
        "P": (10, 3),
        "H": (5.8, 1.16),
        "E": (29000, 5800),
        "L": (144, 7.2),
        "I": (88.6, 8.86),
        "b": (30000, 3000),
    }
    return jf.Problem(column_margin, _lognormals(moments))


def tube_margin(
    t: Array, d: Array, L: Array, F: Array, P: Array, T: Array, Sy: Array, theta: Array
) -> Array:
    area = jnp.pi / 4 * (d**2 - (d - 2 * t) ** 2)
    inertia = jnp.pi / 64 * (d**4 - (d - 2 * t) ** 4)
    moment = jnp.sum(F * L * jnp.cos(theta))
    normal = (P + jnp.sum(F * jnp.sin(theta))) / area + moment * d / (2 * inertia)
    shear = T * d / (4 * inertia)
    return Sy - jnp.sqrt(normal**2 + 3 * shear**2)


def tube() -> jf.Problem:
    variables = {
        "t": jf.Normal(mean=5, std=0.1),
        "d": jf.Normal(mean=42, std=0.5),
        "L": jf.Normal(mean=[119.75, 59.75], cov=0.1),
        "F": jf.LogNormal(mean=[3000, 3000], cov=0.1),
        "P": jf.LogNormal(mean=12000, cov=0.1),
        "T": jf.Gumbel(mean=90000, cov=0.1),
        "Sy": jf.Normal(mean=220, cov=0.1),
        "theta": jf.Normal(mean=[0, 0], std=jnp.pi / 4),
    }
    return jf.Problem(tube_margin, variables)


CASES = [
    Case("cubic", cubic, "Roudak et al., Example 1", 2.2259881, 2.2260),
    Case("cubic-mixed", cubic_mixed, "Roudak et al., Example 2", 2.2982519, 2.2983),
    Case("quartic", quartic, "Roudak et al., Example 3", 2.365454, 2.3655),
    Case("cubic-offset", cubic_offset, "Roudak et al., Example 4", 1.9002782, 1.9003),
    Case("cosine", cosine, "Roudak et al., Example 5", 3.7953315, 4.0519),
    Case("oscillator", oscillator, "Roudak et al., Example 7", 2.1230911, 2.0982),
    Case("column", column, "Roudak et al., Example 8", 4.1107789, 4.1108),
    Case("tube", tube, "Roudak et al., Example 9", 3.3687261, 3.3997),
]
# The paper's order, with TSLB's iterations as printed in its Table 5.
PRINTED_ITERATIONS = {
    "cubic": 63,
    "cubic-mixed": 63,
    "quartic": 61,
    "cubic-offset": 65,
    "cosine": 68,
    "noisy": 71,
    "oscillator": 68,
    "column": 71,
    "tube": 67,
}
