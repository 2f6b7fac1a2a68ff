"""Plots of a sweep. A row that failed leaves a gap."""

from typing import Any

import numpy as np

from jaxform.batch.table import Grid, as_table
from jaxform.frontend.plots.axes import Axes, as_text, axes_or_new
from jaxform.model.layout import suggestion


def _values(result: Any, rows: int, label: str | None) -> tuple[np.ndarray, str]:
    values = np.asarray(getattr(result, "beta", result))
    if values.shape != (rows,):
        raise ValueError(f"expected one number for each of {rows} rows, not shape {values.shape}")
    return values, as_text(label or ("β" if hasattr(result, "beta") else "result"))


def sweep_curve(
    table: Any,
    result: Any,
    *,
    x: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A sweep's numbers, or its β, against the column `x` (the first by default).

    On a grid there is a curve for each combination of the other axes. `label` names the numbers.
    """
    table = as_table(table)
    (values, label), names = _values(result, len(table), label), list(table)
    x = x or names[0]
    if x not in names:
        raise ValueError(f"the table has no column {x!r}{suggestion(x, names)}")
    ax = axes_or_new(ax)
    if isinstance(table, Grid) and len(names) > 1:
        others = {name: axis for name, axis in table.axes.items() if name != x}
        curves = np.moveaxis(values.reshape(table.shape), names.index(x), -1)
        order = np.argsort(table.axes[x])
        for index in np.ndindex(curves.shape[:-1]):
            where = (
                f"{name} = {axis[i]:g}"
                for (name, axis), i in zip(others.items(), index, strict=True)
            )
            ax.plot(table.axes[x][order], curves[index][order], label=as_text(", ".join(where)))
        if curves[..., 0].size <= 12:
            ax.legend(fontsize="small")
    else:
        order = np.argsort(table[x])
        ax.plot(table[x][order], values[order], "-" if len(names) == 1 else ".")
    ax.set(xlabel=as_text(x), ylabel=label)
    return ax


def sweep_map(grid: Grid, result: Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Contours of a sweep's numbers, or its β, over a `jf.grid` of two axes."""
    if not isinstance(grid, Grid) or len(grid.shape) != 2 or min(grid.shape) < 2:
        raise ValueError("a map needs a jf.grid of two axes, each of two values or more")
    (values, label), ((x_name, x), (y_name, y)) = (
        _values(result, len(grid), label),
        grid.axes.items(),
    )
    across, up = np.argsort(x), np.argsort(y)
    heights, ax = values.reshape(grid.shape)[across][:, up].T, axes_or_new(ax)
    ax.figure.colorbar(ax.contourf(x[across], y[up], heights, levels=12), ax=ax, label=label)
    ax.set(xlabel=as_text(x_name), ylabel=as_text(y_name))
    return ax
