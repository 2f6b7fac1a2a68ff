"""The first-order reliability of a series, parallel or nested system."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxform._arrays import dot, nan_unless, outside_transformations
from jaxform._report import Printable, Report, Table, facts
from jaxform.analysis.form import DEFAULT_STARTS, count_of_starts, settings_from, solve
from jaxform.analysis.form_result import FormResult
from jaxform.analysis.implicit import or_nan
from jaxform.analysis.ledger import Ledger
from jaxform.analysis.multinormal import all_beyond, ditlevsen_bounds
from jaxform.analysis.system_events import Event, cut_sets, disjoint_sets
from jaxform.distributions import standard_normal as normal
from jaxform.model.fusion import compiled
from jaxform.model.limit_state import functions_of
from jaxform.model.problem import Problem
from jaxform.model.standard import Model
from jaxform.model.systems import Logic, logic_of
from jaxform.search.driver import Settings
from jaxform.search.status import ConvergenceError, Status

# Stands for the infinite β of a component that never fails.
_NEVER = 40.0
_MOST_CUT_SETS_BOUNDED = 60


class SystemResult(Printable):
    """Each component is replaced by its tangent plane at its own nearest design point.

    Attributes:
        pf: The system's first-order failure probability.
        beta: −Φ⁻¹(pf).
        bounds: Ditlevsen's lower and upper bound on `pf`.
        component_beta: From left to right; infinite where no failure region was found.
        correlation: αᵢ·αⱼ between the components.
        components: Their FORM results, batched.
        design: FORM on the whole system: for a parallel one, the joint design point.
    """

    pf: Array
    beta: Array
    bounds: tuple[Array, Array]
    component_beta: Array
    correlation: Array
    components: FormResult
    design: FormResult
    converged: Array
    evaluations: Array
    names: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    def _columns(self) -> dict[str, Any]:
        return {
            k: getattr(self, k) for k in ("beta", "pf", "bounds", "component_beta", "converged")
        }

    def _report(self) -> Report:
        statuses = [str(Status(int(code))) for code in self.components.status]
        shown = len(self.names) if len(self.names) <= 8 else 0
        rows = [
            (name, beta, status, *(f"{rho:.3f}" for rho in row[:shown]))
            for name, beta, status, row in zip(
                self.names, self.component_beta, statuses, self.correlation, strict=True
            )
        ]
        nearest = self.design.beta if self.design.converged else str(self.design.status)
        report: Report = [
            "System, to first order",
            facts(
                ("pf", self.pf),
                ("beta", self.beta),
                ("Ditlevsen bounds", np.array(self.bounds)),
                ("beta of the nearest failure", nearest),
            ),
            Table(("component", "beta", "status", *(f"rho {i + 1}" for i in range(shown))), rows),
        ]
        if np.any(np.asarray(self.components.design_points.count) > 1):
            report.append("A component has further design points, which this pf leaves out.")
        return [*report, *self.notes]


def system_form(
    problem: Problem, *, starts: int = DEFAULT_STARTS, tol: float = 1e-6, throw: bool = True
) -> SystemResult:
    """FORM on each component of a `series` or `parallel` limit state, and their combination."""
    ledger, model = Ledger(problem), Model.of(problem)
    names = tuple(
        f"{number}: {getattr(function, '__name__', '')}".removesuffix("<lambda>").rstrip(": ")
        for number, function in enumerate(functions_of(problem.limit_state), 1)
    )
    logic, count = logic_of(problem.limit_state, itertools.count()), count_of_starts(model, starts)
    settings = settings_from(tol=tol)
    components = _components(model, settings, count)
    result = ledger.settle(_combine(components, solve(model, settings, count), logic, names))
    if throw and outside_transformations() and not result.converged:
        raise ConvergenceError(f"FORM did not converge for the components.\n{result}", result)
    return result


@compiled("starts")
def _components(model: Model, settings: Settings, starts: int) -> FormResult:
    numbers = jnp.arange(model.component_count)
    return jax.vmap(lambda number: solve(model.only(number), settings, starts))(numbers)


@jax.jit(static_argnames=("logic", "names"))
def _combine(
    components: FormResult, design: FormResult, logic: Logic, names: tuple[str, ...]
) -> SystemResult:
    solved = components.converged
    side = 1.0 * (components.status == Status.NO_FAILURE_REGION)
    side -= components.status == Status.NO_SAFE_REGION
    beta = jnp.where(solved, components.beta, _NEVER * side)
    alpha = jnp.where(solved[:, None], components.alpha, 0.0)
    correlation = jnp.where(np.eye(len(names), dtype=bool), 1.0, dot(alpha[:, None], alpha))
    ok = jnp.all(solved | (side != 0)) & jnp.any(solved)
    pf = jnp.minimum(jnp.sum(_probabilities(disjoint_sets(logic), beta, correlation)), 1.0)
    lower, upper = _bounds(cut_sets(logic), beta, correlation)
    return SystemResult(
        pf=or_nan(ok, pf),
        beta=or_nan(ok, -normal.ppf(pf)),
        bounds=(or_nan(ok, lower), or_nan(ok, upper)),
        component_beta=jnp.where(side != 0, side * jnp.inf, components.beta),
        correlation=nan_unless(solved[:, None] & solved, correlation),
        components=components,
        design=design,
        converged=ok,
        evaluations=jnp.sum(components.evaluations) + design.evaluations,
        names=names,
    )


def _probabilities(sets: list[tuple[Event, ...]], beta: Array, correlation: Array) -> Array:
    """Of each intersection; the shorter ones are padded with certain events."""
    width = max(map(len, sets))
    events = np.array([[*events, *[(0, 0)] * (width - len(events))] for events in sets])

    def probability(events: Array) -> Array:
        numbers, signs = events[:, 0], events[:, 1]
        among = correlation[numbers][:, numbers] * signs * signs[:, None]
        limits = jnp.where(signs == 0, -_NEVER, signs * beta[numbers])
        return all_beyond(limits, jnp.where(np.eye(width, dtype=bool), 1.0, among))

    return lax.map(probability, events)


def _bounds(cuts: list[tuple[Event, ...]], beta: Array, correlation: Array) -> tuple[Array, Array]:
    singles = _probabilities(cuts, beta, correlation)
    if not 1 < len(cuts) <= _MOST_CUT_SETS_BOUNDED:  # the first-order bounds
        return jnp.max(singles), jnp.minimum(jnp.sum(singles), 1.0)
    first, second = np.triu_indices(len(cuts), 1)
    unions = [tuple({*cuts[i], *cuts[j]}) for i, j in zip(first, second, strict=True)]
    pairs = (
        jnp.zeros((len(cuts),) * 2).at[first, second].set(_probabilities(unions, beta, correlation))
    )
    order = jnp.argsort(-singles)
    return ditlevsen_bounds(singles[order], (pairs + pairs.T)[order][:, order])
