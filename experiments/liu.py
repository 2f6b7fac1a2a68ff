"""Liu and Der Kiureghian's Tables 2, 4, 8 and 9, the effect of c, and HLRF's two-cycle."""

from typing import Any

import numpy as np
from tqdm import tqdm

import jaxform as jf
from experiments.output import new_figure, outcome, save_figure, write_table
from jaxform import methods
from problems import frame, liu

TOL = 1e-3
# Each table's problem, then each method with its printed steps and calls to G.
TABLES: dict[int, tuple[Any, list[tuple[methods.Method, Any, Any]]]] = {
    2: (
        liu.pipeline,
        [
            (methods.GradientProjection(), 21, 335),
            (methods.CombinedPenalty(2e5), 21, 452),
            (methods.AugmentedLagrangian(10), 22, 338),
            (methods.ModifiedHLRF(1), 15, 261),
            (methods.HLRF(), "fails", None),
        ],
    ),
    4: (
        liu.noisy,
        [
            (methods.GradientProjection(), 14, 354),
            (methods.CombinedPenalty(2e5), "fails", None),
            (methods.AugmentedLagrangian(10), "fails", None),
            (methods.ModifiedHLRF(10), 7, 234),
            (methods.HLRF(), "fails", None),
        ],
    ),
    8: (
        frame.frame,
        [
            (methods.GradientProjection(), 6, "15 + 6 gradients"),
            (methods.HLRF(), 7, "7 + 7 gradients"),
            (methods.ModifiedHLRF(100), 7, "7 + 7 gradients"),
        ],
    ),
}


def comparison(number: int) -> None:
    build, entries = TABLES[number]
    problem, rows = build(), []
    for method, steps, calls in tqdm(entries, desc=f"Table {number}"):
        result = jf.form(problem, method, starts=1, tol=TOL, throw=False)
        values, gradients, _ = result.calls
        # The report uses central differences, except on the frame.
        ours = (
            f"{values} + {gradients} gradients"
            if number == 8
            else values + 2 * result.u.size * gradients
        )
        rows.append([type(method).__name__, outcome(result), result.iterations, steps, ours, calls])
    write_table(
        f"liu-table-{number}", ["method", "β", "steps", "printed", "calls", "printed"], rows
    )


def table_9() -> None:
    x = jf.form(frame.frame()).x
    rows = [
        [f"{name}[{i}]", f"{x[name][i]:.6g}", value, f"{x[name][i] / value - 1:.3%}"]
        for name, printed in frame.PRINTED_DESIGN_POINT.items()
        for i, value in enumerate(printed)
    ]
    write_table("liu-table-9", ["variable", "design point", "printed", "difference"], rows)


def effect_of_c() -> None:
    studies: list[tuple[Any, Any]] = [
        (liu.pipeline, methods.CombinedPenalty),
        (liu.pipeline, methods.AugmentedLagrangian),
        (liu.pipeline, methods.ModifiedHLRF),
        (liu.noisy, methods.ModifiedHLRF),
        (frame.frame, methods.ModifiedHLRF),
    ]
    table, rows = {"c": 10.0 ** np.arange(-2, 11)}, []
    figure, (ax,) = new_figure(size=(7, 4))
    for build, method in tqdm(studies, desc="c"):
        problem, label = build(), f"{method.__name__}, {build.__name__}"
        results = [jf.form(problem, method(c), starts=1, tol=TOL, throw=False) for c in table["c"]]
        steps = np.array([r.iterations if r.converged else np.nan for r in results])
        rows.append([label, *("fails" if np.isnan(count) else int(count) for count in steps)])
        jf.plot.sweep_curve(table, steps, label="steps", ax=ax).lines[-1].set(
            label=label, marker="o"
        )
    ax.set(xscale="log", yscale="log")
    ax.legend(fontsize="small")
    save_figure("liu-effect-of-c", figure)
    write_table("liu-effect-of-c", ["steps at c =", *(f"{c:g}" for c in table["c"])], rows)


def two_cycle() -> None:
    """From (a, b) with a² + b² − ab = 3, HLRF goes to (b, a) and back."""
    problem, start = liu.hyperbola(), {"x1": 2.0, "x2": 1.0}
    results = {
        name: jf.form(problem, method, start=start, history=True, max_evaluations=40, throw=False)
        for name, method in (("default", None), ("HLRF", methods.HLRF()))
    }
    figure, (ax,) = new_figure(size=(5.5, 5))
    jf.plot.limit_state(problem, results, ax=ax)
    save_figure("liu-two-cycle", figure)
    path: Any = results["HLRF"].history
    write_table(
        "liu-two-cycle", ["step", "y1", "y2"], [[i, *u.round(6)] for i, u in enumerate(path.u[:5])]
    )


if __name__ == "__main__":
    for number in TABLES:
        comparison(number)
    table_9()
    effect_of_c()
    two_cycle()
