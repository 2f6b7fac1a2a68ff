"""What a row of a sweep costs, in several settings."""

import functools
import resource
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxform as jf
from experiments.benchmark.timing import Row, duration, row, seconds
from problems import beams, frame, roudak

# Each problem with the range of its swept parameter, and the rows that take about a second.
SWEPT: dict[str, tuple[Callable[[Any], jf.Problem], float, float, int]] = {
    "beam-02": (beams.beam, 0.20, 0.245, 600_000),
    "oscillator": (roudak.oscillator, 0.9, 1.5, 160_000),
    "frame": (frame.frame, 0.15, 0.22, 1500),
}


def values_of(name: str, fewer: int = 1) -> np.ndarray:
    _, low, high, rows = SWEPT[name]
    return np.linspace(low, high, rows // fewer)


def per_row(
    fn: Callable[[Array], Any], values: np.ndarray, repeats: int = 4
) -> tuple[float, float]:
    """The seconds for a row, and those for compilation."""
    first = seconds(lambda: jf.sweep(lambda p: fn(p), {"p": values[:1]}), 1)
    return seconds(lambda: jf.sweep(lambda p: fn(p), {"p": values}), repeats) / len(values), first


def form_per_row(name: str, starts: int = 1, fewer: int = 1) -> tuple[float, float]:
    build = SWEPT[name][0]
    return per_row(lambda p: jf.form(build(p), starts=starts).beta, values_of(name, fewer))


def rows_with_no_solution() -> list[Row]:
    def beta(starts: int, R: Array) -> Array:
        return jf.form(beams.beam(R), starts=starts).beta

    rows = []
    for starts in (1, 8):
        clean = values_of("beam-02", starts)
        mixed = clean.copy()
        mixed[::100] = np.linspace(0.2501, 0.3, len(mixed[::100]))
        times = [per_row(functools.partial(beta, starts), v)[0] for v in (clean, mixed)]
        figures = f"{duration(times[1])} against {duration(times[0])}"
        rows.append(
            row(
                f"1% of rows with no solution, starts={starts}", figures, times[1] / times[0], "≤ 3"
            )
        )
    return rows


def second_order() -> list[Row]:
    build, exact = roudak.oscillator, jf.methods.SQP(hessian="exact")
    base, values = form_per_row("oscillator")[0], values_of("oscillator", 8)
    times = {
        "SQPeH": per_row(lambda p: jf.form(build(p), exact, starts=1).beta, values)[0],
        "SORM": per_row(lambda p: jf.sorm(build(p), starts=1).pf, values)[0],
    }
    return [
        row(
            f"{name} over FORM, oscillator",
            f"{duration(time)} against {duration(base)}",
            time / base,
            "≤ 15",
        )
        for name, time in times.items()
    ]


def gradient(name: str) -> list[Row]:
    """Every parameter varies from row to row on both sides, so that none is worked out once."""
    at, rebuild = ravel_pytree(SWEPT[name][0](values_of(name).mean()))
    jitter = np.sin(np.arange(at.size))

    def beta(parameters: Array) -> Array:
        return jf.form(rebuild(parameters), starts=1).beta

    def differences(parameters: Array) -> Array:
        moves = 1e-6 * jnp.eye(at.size + 1, at.size)
        return jax.lax.map(lambda move: beta(parameters * (1 + move)), moves)

    def time(function: Callable[[Array], Any], fewer: int = 1) -> float:
        values = np.linspace(0, 1e-3, len(values_of(name, fewer)))
        return per_row(lambda p: function(at * (1 + p * jitter)), values)[0]

    alone, both, reruns = time(beta), time(jax.value_and_grad(beta)), time(differences, at.size)
    what = f"β and its {at.size} derivatives over β alone, {name}"
    return [
        row(what, f"{duration(both)} against {duration(alone)}", both / alone, "≤ 1.5"),
        row("the same by finite differences", duration(reruns), reruns / alone),
    ]


def many_rows(count: int) -> tuple[float, float]:
    """The seconds, and the process's peak megabytes beyond the results."""

    def run(rows: int) -> Any:
        grid = jf.grid(R=np.linspace(0.2, 0.245, rows // 1000), reach=np.linspace(0.55, 0.65, 1000))
        return jf.sweep(lambda R, reach: jf.form(beams.beam(R, reach), starts=1).beta, grid)

    run(1000)
    time = seconds(lambda: run(count), 2)
    return time, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3 - 8e-6 * count


def many_variables(count: int) -> tuple[float, float]:
    """The seconds for an evaluation, and the solver's working megabytes."""
    x = jf.LogNormal(mean=np.linspace(0.5, 1.5, count), cov=0.2)
    problem = jf.Problem(lambda x: count + 0.6 * count**0.5 - jnp.sum(x), {"x": x})
    solve = jax.jit(lambda problem: jf.form(problem, starts=1)).lower(problem).compile()
    memory: Any = solve.memory_analysis()
    return seconds(lambda: solve(problem), 30), memory.temp_size_in_bytes / 1e6
