"""P.-L. Liu and A. Der Kiureghian, Optimization algorithms for structural reliability analysis,
UC Berkeley, 1986. Their third example is in `frame`."""

import jax.numpy as jnp
from jax import Array

import jaxform as jf
from problems.case import Case


def pipeline_margin(S: Array, W: Array, P: Array, E: Array) -> Array:
    return (
        1.1
        + S * (0.001175 * S - 0.00115 * W - 0.01495 * P + 0.07172 * E - 0.005340)
        + W * (0.001572 * W + 0.01347 * P - 0.06105 * E - 0.07047)
        + P * (0.03335 * P - 0.5585 * E - 0.2259)
        + E * (0.9976 - 1.339 * E)
    )


def pipeline() -> jf.Problem:
    variables = {
        "S": jf.Frechet(mean=10, std=5),
        "W": jf.Normal(mean=25, std=5),
        "P": jf.Normal(mean=0.8, std=0.2),
        "E": jf.LogNormal(mean=0.0625, std=0.0625),
    }
    return jf.Problem(pipeline_margin, variables)


def noisy_margin(x: Array) -> Array:
    return jnp.sum(jnp.array([1, 2, 2, 1, -5, -5]) * x + 0.001 * jnp.sin(100 * x))


def noisy() -> jf.Problem:
    x = jf.LogNormal(mean=[120, 120, 120, 120, 50, 40], std=[12, 12, 12, 12, 15, 12])
    return jf.Problem(noisy_margin, {"x": x})


def hyperbola() -> jf.Problem:
    standard = jf.Normal(mean=0, std=1)
    return jf.Problem(lambda x1, x2: 3 - x1 * x2, {"x1": standard, "x2": standard})


CASES = [
    Case("pipeline", pipeline, "Liu and Der Kiureghian, Example 1", 1.3592818),
    # It has many local minima within 2e-4 of one another.
    Case("noisy", noisy, "Liu and Der Kiureghian, Example 2", 2.3481521, 2.348, tolerance=5e-4),
    Case("hyperbola", hyperbola, "Liu and Der Kiureghian, Section 11", 6**0.5),
]
