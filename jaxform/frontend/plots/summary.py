"""The figure of `jaxform solve --plot`."""

import pathlib
from typing import Any

from jaxform import plot
from jaxform.analysis.form_result import FormResult
from jaxform.model.problem import Problem


def save_summary(path: pathlib.Path, problem: Problem, design: FormResult, sampled: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 8), layout="constrained")
    (in_u, in_x), (bars, last) = figure.subplots(2, 2)
    plot.limit_state(problem, design, ax=in_u)
    plot.limit_state(problem, design, space="x", ax=in_x)
    if design.converged:
        plot.importance(design, ax=bars)
    else:
        bars.remove()
    if sampled is None:
        plot.convergence(design, ax=last)
    else:
        plot.sampling(sampled, ax=last)
    figure.savefig(path, dpi=130)
