"""A simply supported beam of unit span under a load P at a random position D.

A. T. Beck, Computational issues in FORM with uniform random variables, Table 1.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

import jaxform as jf
from problems.case import Case


class Row(NamedTuple):
    reach: float
    load: str
    load_std: float
    rho: float
    epsilon: float


def margin(R: Array, D: Array, P: Array) -> Array:
    return R - P * (D - D**2)


def resistance(epsilon: Any) -> Any:
    """The paper prints 1/4 − ε, but only this gives its Table 1."""
    return (1 - epsilon) / 4


def beam(
    R: Any = 0.2375, reach: Any = 0.6, rho: Any = None, load: str = "uniform", load_std: Any = 0.0
) -> jf.Problem:
    """By default, problem 2. D is uniform on (0, reach)."""
    if load == "uniform":
        P: jf.Distribution = jf.Uniform(lower=0.6, upper=1.0)
    else:
        P = {"normal": jf.Normal, "lognormal": jf.LogNormal}[load](mean=0.8, std=load_std)
    variables = {"D": jf.Uniform(lower=0.0, upper=reach), "P": P, "R": R}
    return jf.Problem(margin, variables, None if rho is None else {("D", "P"): rho})


def many_loads(pairs: int, reach: Any = 0.6, epsilon: Any = 0.05) -> jf.Problem:
    """Our own extension to 2·pairs variables: the paper names such beams but defines none."""
    ones = jnp.ones(pairs)
    variables = {
        "D": jf.Uniform(lower=0.0, upper=reach * ones),
        "P": jf.Uniform(lower=0.6 * ones, upper=1.0),
        "R": resistance(epsilon),
    }
    return jf.Problem(lambda R, D, P: jnp.sum(margin(R, D, P)), variables)


_REACHES, _RHOS = (1.0, 0.6, 0.5), (0.0, 0.5, -0.5)
ROWS = [
    *(Row(reach, "uniform", 0.0, rho, 0.05) for rho in _RHOS for reach in _REACHES),
    *(Row(0.5, "uniform", 0.0, rho, 1e-8) for rho in _RHOS),
    *(
        Row(reach, load, std, 0.0, 0.05)
        for load in ("normal", "lognormal")
        for std in (0.04, 0.16)
        for reach in _REACHES
    ),
]
# Equation 32, as (D, P); the sixth start is the mean.
STARTS = [(0.03, 0.62), (0.05, 0.62), (0.05, 0.61), (0.05, 0.80), (0.05, 0.99)]

# The reference β, then the printed β, d* and p*.
SOLUTIONS = [
    (1.1503494, 1.15, 0.50, 0.95),
    (1.4257134, 1.41, 0.46, 0.95),
    (1.7791637, 1.78, 0.43, 0.97),
    (1.3343313, 1.30, 0.51, 0.95),
    (1.2012668, 1.19, 0.48, 0.95),
    (1.4523351, 1.46, 0.44, 0.96),
    (1.3343313, 1.29, 0.48, 0.95),
    (2.0111271, 1.94, 0.45, 0.95),
    (2.5528626, 2.46, 0.42, 0.97),
    (6.7355854, None, 0.50, 1.00),
    (5.6325142, None, 0.50, 1.00),
    (9.5945671, None, 0.50, 1.00),
    (3.7500000, 3.75, 0.50, 0.95),
    (3.8660094, 3.87, 0.49, 0.95),
    (4.1377439, 4.14, 0.47, 0.95),
    (0.9375000, 0.94, 0.50, 0.95),
    (1.1986983, 1.20, 0.44, 0.96),
    (1.4533603, 1.45, 0.40, 0.99),
    (3.4641361, 3.46, 0.50, 0.95),
    (3.5875739, 3.59, 0.49, 0.95),
    (3.8556554, 3.87, 0.47, 0.96),
    (0.9667667, 0.97, 0.50, 0.95),
    (1.2105449, 1.21, 0.43, 0.97),
    (1.4410380, 1.44, 0.39, 1.00),
]


def from_row(row: Row) -> jf.Problem:
    return beam(resistance(row.epsilon), row.reach, row.rho or None, row.load, row.load_std)


CASES = [
    Case(f"beam-{number:02}", functools.partial(from_row, row), "Beck, Table 1", beta, printed)
    for number, (row, (beta, printed, _, _)) in enumerate(zip(ROWS, SOLUTIONS, strict=True), 1)
]
