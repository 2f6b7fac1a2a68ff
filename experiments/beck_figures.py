"""Beck's Figures 1 and 3 to 6."""

import numpy as np
from scipy import stats

import jaxform as jf
from experiments.any_beam import any_beam, start_of
from experiments.output import STUDIED, new_figure, save_figure

# The figure, its problem, whether the mapping is the alternative one, and the start.
PATHS = [(3, 1, False, 1), (4, 12, True, 1), (5, 12, False, 1), (6, 13, False, 1)]


def equivalent_normals() -> None:
    figure, axes = new_figure(1, 2)
    x, line = jf.Uniform(lower=0, upper=1), np.linspace(0, 1.3, 800)
    for gap in (0.1, 0.03, 0.01, 1e-3):
        z = float(x.to_normal(1 - gap))
        for ax, sigma in zip(axes, (stats.norm.pdf(z), (0.5 - gap) / z), strict=True):
            ax.plot(
                line, stats.norm.pdf(line, 1 - gap - z * sigma, sigma), label=f"x* = 1 − {gap:g}"
            )
    for ax, title in zip(axes, ("traditional", "alternative"), strict=True):
        ax.stairs([1], [0, 1], color="black", label="U(0, 1)")
        ax.set(title=title, xlabel="x", ylabel="density", ylim=(0, 8))
        ax.legend(fontsize="small")
    save_figure("beck-figure-1", figure)


def paths(number: int, problem: int, alternative: bool, start: int) -> None:
    mapping = (jf.mappings.AlternativeNormalTail if alternative else jf.mappings.NormalTail)()
    beam, first = any_beam(problem - 1), start_of(problem - 1, start)
    names = ["HLRF", "iHLRF15", "iHLRF55", "SQP"]
    figure, axes = new_figure(2, 2)
    nearest = jf.form(beam)
    for ax, name in zip(axes, names, strict=True):
        result = jf.form(
            beam, STUDIED[name], start=first, mapping=mapping, tol=1e-3, history=True, throw=False
        )
        jf.plot.limit_state(beam, {"": nearest, name: result}, space="x", ax=ax)
        ax.set_title(f"{name}: {result.status}, {result.iterations} steps", fontsize="medium")
    figure.suptitle(f"Problem {problem}, {type(mapping).__name__}, limit bounding")
    save_figure(f"beck-figure-{number}", figure)
