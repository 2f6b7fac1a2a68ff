"""A problem file's variables: a number for a constant, or a table that names a distribution."""

import re
from collections.abc import Mapping
from typing import Any

from jaxform.distributions.base import Distribution
from jaxform.distributions.exponential import Exponential, Rayleigh
from jaxform.distributions.extreme import GEV, Frechet, Gumbel, GumbelMin, Weibull
from jaxform.distributions.family import Family
from jaxform.distributions.gamma_beta import Beta, ChiSquare, Gamma, StudentT
from jaxform.distributions.gaussian import LogNormal, Normal
from jaxform.distributions.polygonal import Triangular, Uniform
from jaxform.distributions.truncated import Truncated
from jaxform.distributions.wrappers import Maximum, Shifted
from jaxform.model.layout import suggestion

_NAMES: dict[Any, str] = {
    Normal: "normal gaussian gauss norm n",
    LogNormal: "lognormal lognorm logn ln",
    Uniform: "uniform rectangular unif u",
    Gumbel: "gumbel gumbelmax gumbelr ev1 typeilargest type1largest",
    GumbelMin: "gumbelmin gumbell typeismallest type1smallest",
    Frechet: "frechet fréchet ev2 typeiilargest type2largest invweibull",
    Weibull: "weibull weibullmin typeiiismallest type3smallest",
    Gamma: "gamma",
    Exponential: "exponential exp expon shiftedexponential",
    Rayleigh: "rayleigh shiftedrayleigh",
    Beta: "beta",
    GEV: "gev generalizedextremevalue generalisedextremevalue",
    Triangular: "triangular triangle triang",
    StudentT: "studentt student studentst t",
    ChiSquare: "chisquare chisquared chi2",
    Truncated: "truncated",
    Shifted: "shifted",
    Maximum: "maximum",
}
_KINDS = {alias: kind for kind, aliases in _NAMES.items() for alias in aliases.split()}
_WRAPPER_PARAMETERS = {Truncated: ["lower", "upper"], Shifted: ["by"], Maximum: ["n"]}
_OTHER_SPREAD = {"std": "cov", "cov": "std"}
_HINTS = {"sd": "std", "stdv": "std", "sigma": "std", "mu": "mean", "min": "lower", "max": "upper"}


def _kind_of(spec: Mapping[str, Any]) -> Any:
    if not isinstance(name := spec.get("distribution"), str):
        near = "".join(
            f" (not {k!r})" for k in spec if k != "distribution" and suggestion(k, ["distribution"])
        )
        raise ValueError(f'needs the key distribution{near}, as in distribution = "normal"')
    if (kind := _KINDS.get(re.sub(r"[\s_'-]", "", name.lower()))) is None:
        known = [aliases.split()[0] for aliases in _NAMES.values()]
        hint = suggestion(name, known) or f"; the distributions are {', '.join(known)}"
        raise ValueError(f"unknown distribution {name!r}{hint}")
    return kind


def _own_parameters(kind: Any) -> list[str]:
    if issubclass(kind, Family):
        return list(dict.fromkeys(name for names in kind._signatures() for name in names))
    return _WRAPPER_PARAMETERS[kind]


def parameters_of(spec: Mapping[str, Any]) -> list[str]:
    """Every parameter that this distribution, or one inside it, can be given."""
    inner = parameters_of(spec["of"]) if "of" in spec else []
    return list(dict.fromkeys(_own_parameters(_kind_of(spec)) + inner))


def check_numbers(value: Any, what: str) -> None:
    for entry in value if isinstance(value, list) else [value]:
        if isinstance(entry, list):
            check_numbers(entry, what)
        elif isinstance(entry, bool) or not isinstance(entry, int | float):
            quotes = " (no quotes, and a decimal point)" * isinstance(entry, str)
            raise ValueError(f"{what} must be a number{quotes}, not {entry!r}")


def distribution_from(spec: Mapping[str, Any], overrides: Mapping[str, Any]) -> Distribution:
    """An override goes to the outermost distribution that has such a parameter."""
    kind = _kind_of(spec)
    own, wraps = _own_parameters(kind), kind in _WRAPPER_PARAMETERS
    given = {key: value for key, value in spec.items() if key not in ("distribution", "of" * wraps)}
    for key, value in given.items():
        if key not in own:
            hint = suggestion(_HINTS.get(key, key), own) or f"; it takes {', '.join(own)}"
            raise ValueError(f"{kind.__name__} has no parameter {key!r}{hint}")
        check_numbers(value, key)
    for key in overrides:
        if key in own and key in _OTHER_SPREAD:
            given.pop(_OTHER_SPREAD[key], None)
    given |= {key: value for key, value in overrides.items() if key in own}
    if not wraps:
        return kind(**given)
    if not isinstance(spec.get("of"), Mapping):
        raise ValueError(f"{kind.__name__} needs of = {{ distribution = ... }}")
    if not given:
        raise ValueError(f"{kind.__name__} needs {' or '.join(own)}")
    passed_on = {key: value for key, value in overrides.items() if key not in own}
    return kind(distribution_from(spec["of"], passed_on), **given)
