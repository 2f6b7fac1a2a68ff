"""The smooth pieces of a limit state that has kinks.

A piece is g with every choice (a maximum, a `where`, a sign) made as it is at an anchor point.
It extends smoothly past the kink, so a corner can be solved as a meeting of smooth surfaces.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxform.model.program import Program, bind, equations_within, interpret

# Piecewise linear and homogeneous, so the derivative at the anchor is the chosen branch itself.
_CHOOSING = {"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sort"}
_COMPARING = {"argmax", "argmin", "ge", "gt", "le", "le_to", "lt", "lt_to", "sign"}
_STEPPING = {"ceil", "floor", "round", "sign"}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.aval.dtype, jnp.floating)


def has_kinks(program: Program) -> bool:
    return any(
        eqn.primitive.name in _CHOOSING | _COMPARING and any(map(_is_float, eqn.invars))
        for eqn in equations_within(program)
    )


def piece(
    program: Program, numbers: Sequence[Any], live: Sequence[Array], anchor: Sequence[Array]
) -> Array:
    """The program's first result at `live`, with the choices it makes at `anchor`."""
    arguments = list(zip(live, anchor, strict=True))
    return program.run(numbers, arguments, _apply, _both)[0][0]


def _both(value: Any) -> tuple[Any, Any]:
    return value, value


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in _CALLS:
        called = equation.params[_CALLS[name]]
        if has_kinks(called):
            inputs = [*map(_both, called.consts), *operands]
            return interpret(called.jaxpr, inputs, _apply, lambda atom: _both(atom.val))
    live, anchor = ([pair[side] for pair in operands] for side in (0, 1))
    at_anchor = bind(equation, anchor)
    if name in _STEPPING or not any(map(_is_float, equation.outvars)):
        at_live = at_anchor
    elif name in _CHOOSING and all(map(_is_float, equation.invars)):
        fixed, moving = (
            [jnp.asarray(x, atom.aval.dtype) for x, atom in zip(xs, equation.invars, strict=True)]
            for xs in (jax.lax.stop_gradient(anchor), live)
        )
        at_live = jax.jvp(lambda xs: bind(equation, xs), (fixed,), (moving,))[1]
    else:
        at_live = bind(equation, live)
    return list(zip(at_live, at_anchor, strict=True))
