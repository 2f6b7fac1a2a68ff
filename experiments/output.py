"""Where experiments put their tables and figures."""

import csv
import pathlib
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure

import jaxform as jf

FOLDER = pathlib.Path(__file__).with_name("output")
STUDIED = {
    "HLRF": jf.methods.HLRF(),
    "iHLRF15": jf.methods.ImprovedHLRF(),
    "iHLRF55": jf.methods.ImprovedHLRF(a=0.5),
    "SQP": jf.methods.SQP(),
    "SQPeH": jf.methods.SQP(hessian="exact"),
    "default": jf.methods.QuasiNewton(),
}


def write_table(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As CSV and as Markdown, which is also printed."""
    lines = [list(header), *(["" if cell is None else str(cell) for cell in row] for row in rows)]
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(lines)
    lines.insert(1, ["---"] * len(header))
    markdown = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    (FOLDER / f"{name}.md").write_text(markdown, encoding="utf-8")
    print(f"\n{name}\n{markdown}", flush=True)


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 4)) -> Any:
    """The figure and its axes, flat."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save_figure(name: str, figure: Figure) -> None:
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=110)


def outcome(result: jf.FormResult) -> str:
    return f"{result.beta:.4f}" if result.converged else str(result.status)
