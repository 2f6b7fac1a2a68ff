"""Problems in TOML. The format is described in docs/files.md."""

import os
import pathlib
import re
import tomllib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxform._arrays import as_real
from jaxform.frontend.expression import is_name
from jaxform.frontend.formulas import Formulas, at
from jaxform.frontend.text import canonical, decode
from jaxform.frontend.variable_specs import check_numbers, distribution_from, parameters_of
from jaxform.model.dependence import GaussianCopula, Spearman
from jaxform.model.layout import suggestion
from jaxform.model.problem import Problem

VERSION = 1
_LARGEST_FILE, _DEEPEST, _MOST_NAMES = 1 << 20, 20, 1000
_LONG_KEY = re.compile(r"""(\.[ \t]*+([\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")
_BARE_NAME = re.compile(r"^([ \t]*+)([\w~\u0300-\u036f]++)(?=[ \t]*=)", re.MULTILINE)
_KEYS = ("version", "title", "limit_state", "variables", "constants", "terms", "correlations")
_CORRELATION_KINDS: dict[str, Any] = {
    "pearson": dict,
    "spearman": Spearman,
    "normal-space": GaussianCopula,
}


def load(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a TOML file.

    Args:
        path: The file.
        overrides: Values, which may be traced, in place of the file's: `"R"` for a constant,
            `"P.mean"` for a parameter and `"D~P"` for a correlation.
    """
    return ProblemFile(path).build(overrides or {})


class ProblemFile:
    def __init__(self, path: str | os.PathLike[str]):
        self.path = pathlib.Path(path)
        with at(str(path)):
            document = _read(self.path)
            self.title = str(document.get("title", ""))
            self._sections = {k: _names(document, k) for k in ("variables", "constants", "terms")}
            _check_distinct(self._sections)
            self._specs = self._sections["variables"] | self._sections["constants"]
            if "limit_state" not in document:
                raise ValueError('limit_state is missing, as in limit_state = "R - S"')
            formulas = Formulas(self._sections["terms"], self._specs)
            self._limit_state = formulas.limit_state(document["limit_state"])
            self._kind, self._pairs = _correlations(document.get("correlations", {}))
        self.build({})
        for name in self._specs:
            if name not in formulas.used:
                warnings.warn(f"{path}: the limit state does not use {name!r}", stacklevel=3)

    def overridable(self) -> list[str]:
        """Every name that an override may have."""
        names = [name for name, spec in self._specs.items() if np.isscalar(spec)]
        random = {name: spec for name, spec in self._specs.items() if isinstance(spec, dict)}
        names += [f"{name}.{key}" for name, spec in random.items() for key in parameters_of(spec)]
        few = list(random) if len(random) <= 100 else []
        pairs = [*self._pairs, *((a, b) for a in few for b in few if a < b)]
        return list(
            dict.fromkeys([*names, *("~".join(p[::way]) for p in pairs for way in (1, -1))])
        )

    @property
    def names(self) -> list[str]:
        return list(self._specs)

    def build(self, overrides: Mapping[str, Any]) -> Problem:
        with at(str(self.path)):
            known = self.overridable() if overrides else []
            for key in overrides:
                if key not in known:
                    raise ValueError(
                        f"there is nothing called {key!r} to override{suggestion(key, known)}"
                    )
            variables = {name: self._variable(name, overrides) for name in self._specs}
            pairs = dict(self._pairs)
            for key in filter(lambda key: "~" in key, overrides):
                first, second = key.split("~")
                if f"{second}~{first}" in overrides:
                    raise ValueError(f"{key} and {second}~{first} are the same correlation")
                pairs.pop((second, first), None)
                pairs[first, second] = overrides[key]
            return Problem(self._limit_state, variables, self._kind(pairs))

    def _variable(self, name: str, overrides: Mapping[str, Any]) -> Any:
        spec, section = (
            self._specs[name],
            "variables" if name in self._sections["variables"] else "constants",
        )
        with at(f"{section}.{name}"):
            if isinstance(spec, dict) and section == "variables":
                own = {
                    k.partition(".")[2]: v for k, v in overrides.items() if k.startswith(f"{name}.")
                }
                return distribution_from(spec, own)
            check_numbers(spec, "a constant")
            return as_real(overrides.get(name, spec), "a constant")


def _read(path: pathlib.Path) -> dict[str, Any]:
    with path.open("rb") as file:
        data = file.read(_LARGEST_FILE + 1)
    if len(data) > _LARGEST_FILE:
        raise ValueError(f"a problem file may have {_LARGEST_FILE} bytes")
    text, too_deep = (
        decode(data).replace("\u00a0", " "),
        f"tables and lists may be nested {_DEEPEST} deep",
    )
    # The TOML parser takes quadratic time over a long dotted key.
    if _LONG_KEY.search(text):
        raise ValueError(too_deep)
    try:
        document = tomllib.loads(_BARE_NAME.sub(_quoted, text))
    except RecursionError:
        raise ValueError(too_deep) from None
    except tomllib.TOMLDecodeError as error:
        hint = "Text needs straight quotes, and numbers a decimal point."
        raise ValueError(f"it is not valid TOML: {error}. {hint}") from None
    if _is_deeper(document, _DEEPEST):
        raise ValueError(too_deep)
    version = document.get("version", 1)
    check_numbers(version, "version")
    if version not in range(1, VERSION + 1):
        raise ValueError(f"version: this jaxform reads format version {VERSION}, not {version!r}")
    for key, value in document.items():
        if key not in _KEYS:
            hint = (
                suggestion(key.replace("format", "version"), _KEYS)
                or f"; the keys are {', '.join(_KEYS)}"
            )
            raise ValueError(f"unknown key {key!r}{hint}")
        if isinstance(value, dict) and "limit_state" in value and "limit_state" not in document:
            raise ValueError(f"{key}.limit_state: move this line above the first [section]")
    return document


def _quoted(line: re.Match[str]) -> str:
    """TOML wants quotes about a key such as σ_y or D~P; a problem file does not."""
    return line[0] if re.fullmatch(r"[A-Za-z0-9_]+", line[2]) else f'{line[1]}"{line[2]}"'


def _is_deeper(node: Any, depth: int) -> bool:
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return depth < 0 or any(_is_deeper(child, depth - 1) for child in children)


def _names(document: Mapping[str, Any], section: str) -> dict[str, Any]:
    if not isinstance(table := document.get(section, {}), dict):
        raise ValueError(f"{section}: must be a section, headed [{section}]")
    if len(table) > _MOST_NAMES:
        raise ValueError(f"{section}: may have {_MOST_NAMES} names; a list makes a vector of many")
    named: dict[str, Any] = {}
    for name, value in table.items():
        if not is_name(canonical(name)):
            raise ValueError(f"{section}: {name!r} is no name; use letters, digits and _")
        if canonical(name) in named:
            raise ValueError(f"{section}: {name!r} is defined twice")
        named[canonical(name)] = value
    return named


def _check_distinct(sections: Mapping[str, Mapping[str, Any]]) -> None:
    seen: dict[str, str] = {}
    for section, names in sections.items():
        for name in names:
            if seen.setdefault(name, section) != section:
                raise ValueError(f"{section}.{name}: is also defined in [{seen[name]}]")


def _correlations(table: Any) -> tuple[Any, dict[tuple[str, str], Any]]:
    usage = 'write a line such as "D~P" = 0.3 for each pair, under [correlations]'
    if not isinstance(table, dict):
        raise ValueError(f"correlations: {usage}")
    kind = str(table.get("kind", "pearson")).lower()
    if kind not in _CORRELATION_KINDS:
        raise ValueError(
            f"correlations.kind: must be one of {', '.join(_CORRELATION_KINDS)}, not {kind!r}"
        )
    pairs: dict[tuple[str, str], Any] = {}
    for key, value in table.items():
        if key != "kind":
            first, tilde, second = map(canonical, key.partition("~"))
            with at(f"correlations.{key}"):
                if not tilde or (first, second) in pairs:
                    raise ValueError(usage)
                check_numbers(value, "a correlation")
            pairs[first, second] = value
    return _CORRELATION_KINDS[kind], pairs
