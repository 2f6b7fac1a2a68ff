"""A problem from the literature, with what is known of its solution."""

import dataclasses
from collections.abc import Callable

import jaxform as jf


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    build: Callable[[], jf.Problem]
    source: str
    # The nearest design point's β, computed with SciPy alone from many starts.
    beta: float
    # What the source prints; docs/papers.md explains each difference.
    printed_beta: float | None = None
    tolerance: float = 1e-4
