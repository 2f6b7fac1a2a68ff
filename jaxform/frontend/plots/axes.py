"""What all plots share."""

from typing import Any

try:
    from matplotlib.axes import Axes
except ImportError:
    raise ImportError("plots need matplotlib: install jaxform's extra 'plot'") from None

SAFE, FAILURE = "#2166ac", "#b2182b"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def as_text(name: Any) -> str:
    """A name that matplotlib will neither read as mathematics nor hide from a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


__all__ = ["FAILURE", "SAFE", "Axes", "as_text", "axes_or_new"]
