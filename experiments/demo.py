"""The main job: one problem solved, then 100,000 variants of it."""

import time

import numpy as np
from jax import Array

import jaxform as jf


def margin(R: Array, D: Array, P: Array) -> Array:
    return R - P * (D - D**2)


def beam(R: Array | float) -> jf.Problem:
    variables = {
        "D": jf.Uniform(lower=0.0, upper=0.6),
        "P": jf.LogNormal(mean=0.8, cov=0.2),
        "R": R,
    }
    return jf.Problem(margin, variables, correlation={("D", "P"): 0.3})


def main() -> None:
    print(beam(0.2375), jf.form(beam(0.2375)), sep="\n\n", end="\n\n")
    table = {"R": np.linspace(0.2, 0.45, 100_000)}
    for run in ("with compilation", "compiled"):
        began = time.perf_counter()
        beta = jf.sweep(lambda R: jf.form(beam(R)).beta, table)
        print(f"Sweep of {len(beta):,} resistances, {run}: {time.perf_counter() - began:.2f} s")
    print(f"{np.isfinite(beta).sum():,} rows converged, from eight starts each:")
    for R, value in zip(table["R"][::19_999], beta[::19_999], strict=True):
        print(f"  R = {R:.3f}  beta = {value:.4f}")


if __name__ == "__main__":
    main()
