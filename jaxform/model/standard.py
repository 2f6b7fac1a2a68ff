"""A problem as every analysis sees it: the function G(u) of independent standard normals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxform._arrays import ByName, dot, epsilon
from jaxform.model import branches
from jaxform.model.limit_state import black_boxes_of, evaluate
from jaxform.model.problem import Problem, as_problem, constants_of, distributions_of, shapes_of
from jaxform.model.program import Program, trace
from jaxform.model.space import Space, build_space

# Second differences need a far longer step than first ones.
_CURVATURE_STEP = 0.03


class Model(eqx.Module):
    """Holds no Python function, so compiled analyses are shared by all problems of one shape."""

    space: Space
    constants: ByName[Array]
    numbers: list[Any]
    program: Program = eqx.field(static=True)
    # The u-space step of a black box's finite differences; None if g is all JAX.
    difference_step: float | None = eqx.field(static=True)
    # If set, G is this component of a system rather than the whole.
    component: Array | None = None

    @classmethod
    def of(cls, problem: Problem, keep_calls: bool = False) -> "Model":
        """Traces g afresh, so that a changed global is never answered from a cache."""
        limit_state, shapes = as_problem(problem).limit_state, shapes_of(problem)
        distributions, boxes = distributions_of(problem), black_boxes_of(limit_state)
        for box in () if keep_calls else boxes:
            box._host.forget()

        def g(values: ByName[Array], slopes: ByName[Array]) -> list[Array]:
            value, components = evaluate(limit_state, values, slopes)
            return [value, *components]

        slopes = ByName({name: shapes[name] for name in distributions if boxes})
        program, numbers = trace(g, shapes, slopes)
        space = build_space(distributions, problem.correlation)
        step = max((0.0 if box._host.gradient else box._step for box in boxes), default=None)
        return cls(space, constants_of(problem), numbers, program, step)

    @property
    def size(self) -> int:
        return self.space.layout.size

    @property
    def component_count(self) -> int:
        return len(self.program.outvars) - 1

    @property
    def is_black_box(self) -> bool:
        return self.difference_step is not None

    @property
    def has_kinks(self) -> bool:
        return self.component is None and branches.has_kinks(self.program)

    @property
    def valid(self) -> Array:
        checks = (~jnp.any(jnp.isnan(constant)) for constant in self.constants.values())
        return functools.reduce(jnp.logical_and, checks, self.space.valid)

    def only(self, component: Array) -> "Model":
        return dataclasses.replace(self, component=component)

    def _arguments(self, x: Array, z: Array) -> list[Array]:
        split = self.space.layout.split
        slopes = split(self.space.marginals.slopes(z)) if self.is_black_box else {}
        return [
            *split(x).values(),
            *self.constants.values(),
            *jax.lax.stop_gradient(slopes).values(),
        ]

    def g(self, x: Array, z: Array) -> Array:
        value, *components = self.program.run(self.numbers, self._arguments(x, z))
        return value if self.component is None else jnp.stack(components)[self.component]

    def value(self, u: Array) -> Array:
        z = self.space.z(u)
        return self.g(self.space.marginals.from_normal(z), z)

    def piece(self, u: Array, anchor: Array) -> Array:
        """G(u) on the smooth branch that holds at `anchor`."""
        live, fixed = (self._arguments(self.space.x(v), self.space.z(v)) for v in (u, anchor))
        return branches.piece(self.program, self.numbers, live, fixed)

    def value_and_grad(self, function: Callable[[Any], Array]) -> Callable[[Any], Any]:
        """Reverse mode, unless g has a `while_loop`, which only forward mode can follow."""
        reverse = jax.value_and_grad(function)

        def either(at: Any) -> Any:
            try:
                jax.eval_shape(reverse, at)
            except ValueError:
                return function(at), jax.jacfwd(function)(at)
            return reverse(at)

        return either if self.program.uses("while") else reverse

    def linearise(self, u: Array) -> tuple[Array, Array, Array]:
        """G, ∇G, and how far rounding in the variables can move G."""
        z = self.space.z(u)
        x, slopes = jax.jvp(self.space.marginals.from_normal, (z,), (jnp.ones_like(z),))
        value, by_x = self.value_and_grad(lambda x: self.g(x, z))(x)
        noise = 2 * epsilon() * dot(jnp.abs(x), jnp.abs(by_x))
        return value, self.space.gradient_by_u(slopes * by_x), noise

    def gradient(self, u: Array) -> Array:
        return self.linearise(u)[1]

    def hessian(self, u: Array) -> Array:
        if not self.is_black_box:
            return jax.jacfwd(self.gradient)(u)
        step = max(_CURVATURE_STEP, self.difference_step or 0.0)
        moves = step * jnp.eye(self.size)

        def bend(move: Array) -> Array:
            return (self.value(u + move) - 2 * self.value(u) + self.value(u - move)) / step**2

        both = jax.vmap(jax.vmap(bend))(
            moves[:, None] + moves * (1 - jnp.eye(self.size))[..., None]
        )
        along = jnp.diag(both)
        return (both - along - along[:, None]) / 2 + jnp.diag(1.5 * along)
