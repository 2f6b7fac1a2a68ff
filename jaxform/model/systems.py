"""Limit states made of several, which keep their parts."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxform.model.limit_state import (
    Function,
    LimitState,
    Values,
    black_boxes_of,
    evaluate,
    functions_of,
)

# A component's number, or whether any one part's failure is enough, with the parts.
Logic = int | tuple[bool, tuple["Logic", ...]]


class System(LimitState):
    parts: tuple[Function, ...]
    in_series: bool = eqx.field(static=True)

    def __check_init__(self) -> None:
        kind = "series" if self.in_series else "parallel"
        if not self.parts:
            raise ValueError(f"a {kind} system needs at least one limit state")
        for part in self.parts:
            if not callable(part):
                raise TypeError(f"{kind} takes limit states, one to an argument, not {part!r}")

    def _functions(self) -> list[Function]:
        return [function for part in self.parts for function in functions_of(part)]

    def _black_boxes(self) -> list[Any]:
        return [box for part in self.parts for box in black_boxes_of(part)]

    def _evaluate(self, values: Values, slopes: Values) -> tuple[Array, list[Array]]:
        results = [evaluate(part, values, slopes) for part in self.parts]
        combine = jnp.minimum if self.in_series else jnp.maximum
        whole = functools.reduce(combine, [value for value, _ in results])
        return whole, [component for _, components in results for component in components]


def series(*parts: Function) -> System:
    """A limit state that fails when any part does. Each part takes the variables it needs."""
    return System(parts, in_series=True)


def parallel(*parts: Function) -> System:
    """A limit state that fails when all its parts do. Each part takes the variables it needs."""
    return System(parts, in_series=False)


def logic_of(limit_state: Function, numbers: Iterator[int]) -> Logic:
    """The nesting alone, with the components numbered from left to right."""
    if not isinstance(limit_state, System):
        return next(numbers)
    return limit_state.in_series, tuple(logic_of(part, numbers) for part in limit_state.parts)
