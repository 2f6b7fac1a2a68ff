"""What every sampler returns."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxform._report import Printable, Report, facts
from jaxform.analysis.form_result import Rows


class Progress(NamedTuple):
    evaluations: Array
    pf: Array
    cov: Array


class SamplingResult(Printable):
    """A sampled failure probability.

    Attributes:
        pf: The estimate. A point where g is NaN counts as failing.
        cov: Its coefficient of variation; infinite if no failure was seen.
        interval: 95% confidence. With no failure seen, from 0 to an upper bound. Its lower end
            leaves out the points where g is NaN.
        beta: −Φ⁻¹(pf).
        converged: Whether `cov` met its target, on enough failures and with no NaN that matters.
        evaluations: The points at which g was evaluated, FORM's not included.
        nan_count: Those at which it was NaN.
        effective_failures: (Σw)²/Σw²: as many equal samples would give this accuracy.
        history: `evaluations`, `pf` and `cov` as the run went on.
    """

    pf: Array
    cov: Array
    interval: tuple[Array, Array]
    beta: Array
    converged: Array
    evaluations: Array
    nan_count: Array
    effective_failures: Array
    history: Rows
    method: str = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    def _columns(self) -> dict[str, Any]:
        named = "pf", "cov", "interval", "beta", "converged", "evaluations", "nan_count"
        return {name: getattr(self, name) for name in named}

    def _remarks(self) -> list[str]:
        remarks = []
        if np.isnan(self.pf):
            remarks.append("There is no estimate: the parameters are invalid, or FORM failed.")
        elif self.pf == 0:
            remarks.append(f"No failure was seen: only pf < {self.interval[1]:.3g} can be said.")
        if self.nan_count:
            remarks.append(f"g was NaN at {self.nan_count} points, which count as failures.")
        return remarks

    def _report(self) -> Report:
        state = "converged" if self.converged else "not converged"
        title = f"{self.method}: {state} ({self.evaluations} evaluations)"
        lower, upper = self.interval
        interval = ("95% interval", f"{lower:.4g} to {upper:.4g}")
        estimate = [("pf", self.pf), ("cov", f"{self.cov:.2%}"), ("beta", self.beta)] * bool(
            self.pf
        )
        return [title, facts(*estimate, interval), *self._remarks(), *self.notes]
