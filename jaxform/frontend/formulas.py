"""A problem file's terms and limit state, as functions of its variables."""

import contextlib
import graphlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from jax import Array

from jaxform.frontend.expression import CONSTANTS, Expression, parse
from jaxform.model.layout import suggestion
from jaxform.model.limit_state import Function
from jaxform.model.systems import parallel, series

_SYSTEMS = {"series": series, "parallel": parallel}
MOST_COMPONENTS, MOST_OPERATIONS = 100, 50_000


@contextlib.contextmanager
def at(key: str) -> Iterator[None]:
    """Errors raised inside are given the key that they are about."""
    try:
        yield
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{key}: {error}") from None


class Formulas:
    def __init__(self, terms: Mapping[str, Any], variables: Collection[str]):
        self._known, self.used = {*CONSTANTS, *terms, *variables}, set[str]()
        self._components = self._operations = 0
        self._terms = {name: self._parse(text, f"terms.{name}") for name, text in terms.items()}
        needs = {name: [n for n in term.names if n in terms] for name, term in self._terms.items()}
        try:
            self._order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise ValueError(f"terms: {' -> '.join(error.args[1])} depend on each other") from None

    def _parse(self, text: Any, key: str) -> Expression:
        with at(key):
            if isinstance(text, bool) or not isinstance(text, str | int | float):
                raise ValueError(f"must be an expression in quotes, not {text!r}")
            expression = parse(str(text))
            for name in expression.names:
                if name not in self._known:
                    raise ValueError(f"unknown name {name!r}{suggestion(name, self._known)}")
            return expression

    def limit_state(self, spec: Any, key: str = "limit_state") -> Function:
        if isinstance(spec, list):
            raise ValueError(
                f"{key}: for a system write {{ series = [...] }} or {{ parallel = [...] }}"
            )
        if not isinstance(spec, Mapping):
            return self._component(spec, key)
        if len(spec) != 1 or (kind := next(iter(spec))) not in _SYSTEMS:
            raise ValueError(
                f"{key}: a system has the one key series or parallel, not {list(spec)}"
            )
        if not isinstance(parts := spec[kind], list) or not parts:
            raise ValueError(f"{key}.{kind}: must be a list of expressions or systems")
        return _SYSTEMS[kind](
            *(self.limit_state(p, f"{key}.{kind}[{i}]") for i, p in enumerate(parts))
        )

    def _component(self, text: Any, key: str) -> Function:
        expression = self._parse(text, key)
        needed = set(expression.names)
        for name in reversed(self._order):
            needed |= set(self._terms[name].names if name in needed else ())
        terms = {name: self._terms[name] for name in self._order if name in needed}
        self.used |= needed
        self._components += 1
        self._operations += sum(len(part.steps) for part in (expression, *terms.values()))
        if self._components > MOST_COMPONENTS or self._operations > MOST_OPERATIONS:
            raise ValueError(
                f"{key}: a file may have {MOST_COMPONENTS} limit states, "
                f"with {MOST_OPERATIONS} operations between them"
            )

        def g(**variables: Array) -> Array:
            values: dict[str, Any] = CONSTANTS | variables
            for name, term in terms.items():
                with at(f"terms.{name}"):
                    values[name] = term.evaluate(values)
            with at(key):
                if (margin := expression.evaluate(values)).size != 1:
                    raise ValueError(
                        f"gives {margin.size} values; pick one, as in x[0], or use sum(x)"
                    )
            return margin

        g.__name__ = " ".join(str(text).split())[:40]
        return g
