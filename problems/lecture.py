"""The worked iHLRF example of the lecture notes 457.646 Topics in Structural Reliability."""

import jax.numpy as jnp
from jax import Array

import jaxform as jf
from problems.case import Case


def wavy_margin(x1: Array, x2: Array) -> Array:
    return 0.5 * x1**2 - x2 + 3 * jnp.sin(2 * x1)


def wavy() -> jf.Problem:
    """It has a second local design point, at β = 1.7959."""
    variables = {"x1": jf.Normal(mean=5, std=2), "x2": jf.Normal(mean=3, std=5)}
    return jf.Problem(wavy_margin, variables, {("x1", "x2"): 0.5})


CASES = [Case("wavy", wavy, "Topics in Structural Reliability, Class 12", 1.1737979)]
