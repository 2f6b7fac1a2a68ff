"""Beck's study of FORM with uniform variables: Tables 1 to 3, larger beams, and the figures."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

import jaxform as jf
from experiments import beck_figures, beck_printed
from experiments.any_beam import REFERENCE, any_beam, start_of
from experiments.output import STUDIED, write_table
from problems import beams

TOL = 1e-3
MAPPINGS = ("alternative", "traditional", "exact")
# By problem, start and scheme.
Runs = dict[str, np.ndarray]


def summary(result: jf.FormResult) -> dict[str, Array]:
    return {
        "beta": result.beta,
        "radius": jnp.linalg.norm(result.u),
        "status": result.status,
        "calls": result.calls.values + result.u.size * result.calls.gradients,
        "hits": result.boundary_hits,
    }


def run_grid(method: jf.methods.Method, mapping: str, hand_over: bool = True) -> Runs:
    def run(index: Array, start: Array, scheme: Array, hands_over: Array) -> dict[str, Array]:
        chosen = {
            "alternative": jf.mappings.AlternativeNormalTail(scheme, hand_over=hands_over),
            "traditional": jf.mappings.NormalTail(scheme),
            "exact": jf.mappings.Exact(),
        }[mapping]
        first = start_of(index, start)
        return summary(jf.form(any_beam(index), method, start=first, mapping=chosen, tol=TOL))

    grid = jf.grid(
        index=range(24), start=range(6), scheme=list(jf.Bounding), hands_over=[hand_over]
    )
    return {name: values.reshape(grid.shape[:3]) for name, values in jf.sweep(run, grid).items()}


def notation(solved: np.ndarray, calls: np.ndarray) -> str:
    """The mean calls if all 18 runs found the design point; few is up to 3, most 15 or more."""
    if solved.all():
        return f"{calls.mean():.0f}"
    if solved[:, jf.Bounding.LIMIT].all() and solved.sum() == len(solved):
        return f"{calls[solved].mean():.0f}*"
    return ["none", "few", "some", "most"][np.searchsorted([1, 4, 15], solved.sum(), side="right")]


def solved_in(runs: Runs) -> np.ndarray:
    return np.abs(runs["beta"] - REFERENCE[:, None, None]) < 0.01


def table_1(unassisted: Runs) -> None:
    found = jf.sweep(lambda index: jf.form(any_beam(index)), {"index": range(24)})
    settled = unassisted["status"] == jf.Status.MAPPING_FIXED_POINT
    rows = []
    for i, (_, *printed) in enumerate(beams.SOLUTIONS):
        radii = unassisted["radius"][i][settled[i]]
        bias = f"{np.median(radii) - found.beta[i]:.3f}" if radii.size else None
        ours = f"{found.beta[i]:.4f}", f"{found.x['D'][i]:.3f}", f"{found.x['P'][i]:.3f}"
        rows.append([i + 1, *itertools.chain(*zip(ours, printed, strict=True)), bias])
    header = [
        "problem",
        "β",
        "printed",
        "d*",
        "printed",
        "p*",
        "printed",
        "bias of the alternative mapping",
    ]
    write_table("beck-table-1", header, rows)


def tables_2_and_3(grids: dict[tuple[str, str], Runs]) -> None:
    for number in (2, 3):
        printed, problems = (
            getattr(beck_printed, f"TABLE_{number}{end}") for end in ("", "_PROBLEMS")
        )
        rows = []
        for key, runs in grids.items():
            ours = [notation(solved_in(runs)[p - 1], runs["calls"][p - 1]) for p in problems]
            theirs = [f" ({cell})" for cell in printed.get(key, "").split()] or [""] * len(ours)
            rows.append([*key, *(a + b for a, b in zip(ours, theirs, strict=True))])
        write_table(
            f"beck-table-{number}", ["mapping", "ours (printed)", *map(str, problems)], rows
        )
    corner = np.isin(np.arange(1, 25), (10, 11, 12))
    rows = []
    for key, runs in grids.items():
        solved = solved_in(runs)
        shares = (f"{solved[part].mean():.0%}" for part in (~corner, corner))
        calls = f"{np.median(runs['calls'][~corner][solved[~corner]]):.0f}"
        rows.append([*key, *shares, calls, runs["hits"][solved].sum()])
    header = [
        "mapping",
        "method",
        "ordinary solved",
        "corners solved",
        "median calls",
        "boundary hits",
    ]
    write_table("beck-summary", header, rows)


def larger_beam(pairs: int, method: jf.methods.Method) -> Runs:
    def run(start: Array, scheme: Array) -> dict[str, Array]:
        mapping, first = jf.mappings.NormalTail(scheme), start_of(1, start)
        return summary(
            jf.form(beams.many_loads(pairs), method, start=first, mapping=mapping, tol=TOL)
        )

    grid = jf.grid(start=range(6), scheme=list(jf.Bounding))
    return {name: values.reshape(grid.shape) for name, values in jf.sweep(run, grid).items()}


def main() -> None:
    def bar(items: Any, name: str) -> Any:
        return tqdm(list(items), desc=name)

    grids = {
        (mapping, name): run_grid(STUDIED[name], mapping)
        for mapping, name in bar(itertools.product(MAPPINGS, STUDIED), "2 variables")
    }
    table_1(run_grid(jf.methods.STM(0.05), "alternative", hand_over=False))  # needs no merit
    tables_2_and_3(grids)
    rows = []
    for pairs in (4, 8):
        beta, cells = jf.form(beams.many_loads(pairs)).beta, []
        for method in bar(STUDIED.values(), f"{2 * pairs} variables"):
            runs = larger_beam(pairs, method)
            cells.append(notation(np.abs(runs["beta"] - float(beta)) < 0.01, runs["calls"]))
        rows.append([2 * pairs, f"{beta:.4f}", *cells])
    write_table("beck-larger-beams", ["variables", "β", *STUDIED], rows)
    beck_figures.equivalent_normals()
    for figure in bar(beck_figures.PATHS, "figures"):
        beck_figures.paths(*figure)


if __name__ == "__main__":
    main()
