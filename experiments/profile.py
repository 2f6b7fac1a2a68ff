"""Every method on every problem, from the mean, as a performance profile."""

import numpy as np
from tqdm import tqdm

import jaxform as jf
from experiments.any_beam import any_beam
from experiments.output import STUDIED, new_figure, save_figure, write_table
from jaxform import methods
from problems import CASES

METHODS = STUDIED | {
    type(method).__name__: method
    for method in (
        methods.ModifiedHLRF(),
        methods.NewHLRF(),
        methods.RelaxedHLRF(),
        methods.FiniteStepLength(),
        methods.STM(),
        methods.TSLB(),
        methods.GradientProjection(),
        methods.LinearRegression(),
        methods.CombinedPenalty(),
        methods.AugmentedLagrangian(),
        methods.LagrangeNewton(),
    )
}


def main() -> None:
    problems = [
        any_beam(int(name[-2:]) - 1) if name.startswith("beam") else case.build()
        for name, case in CASES.items()
    ]
    runs = {name: (method, 1) for name, method in METHODS.items()}
    runs["default, 8 starts"] = METHODS["default"], 8
    beta, cost = np.empty((2, len(runs), len(problems)))
    for row, (method, starts) in enumerate(tqdm(runs.values())):
        for column, problem in enumerate(problems):
            result = jf.form(problem, method, starts=starts, throw=False)
            beta[row, column], cost[row, column] = result.beta, result.evaluations
    nearest = np.abs(beta - [case.beta for case in CASES.values()]) < 5e-4
    cost[~nearest] = np.inf
    order = np.lexsort((np.median(cost, axis=1), -nearest.sum(axis=1)))
    names = list(runs)
    rows = [
        [
            names[i],
            np.isfinite(beta[i]).sum(),
            nearest[i].sum(),
            f"{np.median(cost[i][nearest[i]]):.0f}",
        ]
        for i in order
    ]
    header = ["method", f"converged, of {len(problems)}", "nearest point", "median evaluations"]
    write_table("profile", header, rows)
    figure, (ax,) = new_figure(size=(9, 5))
    factors = np.geomspace(1, 200, 400)
    for rank, i in enumerate(order):
        shares = np.mean(cost[i] <= factors[:, None] * cost.min(axis=0), axis=1)
        ax.plot(factors, shares, "-" if rank < 10 else "--", label=names[i])
    ax.set(
        xscale="log",
        xlabel="evaluations, over the fewest of any method",
        ylabel="share of nearest points found",
    )
    figure.legend(loc="outside right upper", fontsize="small")
    save_figure("profile", figure)


if __name__ == "__main__":
    main()
