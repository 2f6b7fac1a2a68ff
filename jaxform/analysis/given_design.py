"""The FORM result that a later analysis builds on: the caller's `design=`, or a new one."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxform._arrays import is_concrete, norm, outside_transformations, select
from jaxform.analysis.form import DEFAULT_STARTS, checked, count_of_starts, settings_from, solve
from jaxform.analysis.form_result import DesignPoint, FormResult
from jaxform.model.fusion import compiled
from jaxform.model.problem import Problem
from jaxform.model.standard import Model
from jaxform.search.corners import find_corner, single_piece
from jaxform.search.driver import first_of
from jaxform.search.nearest import End
from jaxform.search.point import point_from
from jaxform.search.status import MERGED, Status


def model_and_design(
    problem: Problem, design: FormResult | None, throw: bool, starts: int = DEFAULT_STARTS
) -> tuple[Model, FormResult]:
    model = Model.of(problem, keep_calls=design is not None)
    if design is None:
        design = solve(model, settings_from(), count_of_starts(model, starts))
    elif not isinstance(design, FormResult):
        raise TypeError(f"design must be the result of jf.form, not {design!r}")
    elif tuple(design.x) != model.space.layout.names or design.u.shape != (model.size,):
        raise ValueError(
            f"design is not one FORM result for the variables {list(model.space.layout.names)}"
        )
    return model, checked(design) if throw else design


@compiled()
def belongs(model: Model, design: FormResult) -> Array:
    """Whether the design point is one of this model's, within any likely `tol`."""
    model, design = lax.stop_gradient((model, design))
    point = point_from(design.u, *model.linearise(design.u))
    aligned = design.on_kink | (norm(point.across) < 0.05)
    return design.converged & aligned & (jnp.abs(point.distance) < 0.01)


def require_own(model: Model, design: FormResult) -> None:
    known = outside_transformations() and is_concrete(design)
    if known and design.converged and not belongs(model, design):
        raise ValueError("design is not a design point of this problem; run jf.form on it")


def as_end(point: FormResult | DesignPoint, usable: Array) -> End:
    """The point stripped of its derivatives, for `differentiable` to give it the model's."""
    u, alpha, beta = (
        jnp.where(usable, lax.stop_gradient(value), 1.0)
        for value in (point.u, point.alpha, point.beta)
    )
    return End(first_of((usable, Status.CONVERGED), otherwise=MERGED), u, alpha, beta, None)


def with_corner(model: Model, end: End, on_kink: Array) -> End:
    """Finds again the pieces that meet at a design point, which a result does not keep."""
    if not model.has_kinks:
        return end
    fixed, side = jax.lax.stop_gradient(model), jnp.where(end.beta < 0, -1.0, 1.0)
    _, corner, found, _ = find_corner(fixed, end.u, side, settings_from().tolerance(model), on_kink)
    status = first_of((on_kink & ~found, Status.STALLED), otherwise=end.status)
    return end._replace(status=status, corner=select(found, corner, single_piece(end.u)))
