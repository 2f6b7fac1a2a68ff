"""The ways to state dependence, and their conversion to one normal-space matrix."""

import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxform._arrays import ByName, as_real, epsilon, is_concrete
from jaxform.distributions.base import Distribution
from jaxform.model.layout import Layout, suggestion
from jaxform.model.nataf import normal_space_correlations

Coefficients = ByName[Array] | Array


class _Copula(eqx.Module):
    correlation: Coefficients

    def __init__(self, correlation: Any):
        self.correlation = as_coefficients(correlation)


class GaussianCopula(_Copula):
    """Correlations in normal space, used as they are: a matrix, or a dict of pairs."""

    __init__ = _Copula.__init__


class Spearman(_Copula):
    """Rank correlations: a matrix, or a dict of pairs."""

    __init__ = _Copula.__init__


Dependence = Coefficients | GaussianCopula | Spearman


def as_dependence(given: Any) -> Dependence | None:
    if given is None:
        return None
    dependence: Any = given if isinstance(given, _Copula) else as_coefficients(given)
    coefficients = coefficients_of(dependence)
    return None if isinstance(coefficients, dict) and not coefficients else dependence


def of_same_kind(dependence: Dependence | None, pairs: ByName[Array]) -> Dependence | None:
    if not pairs:
        return None
    return type(dependence)(pairs) if isinstance(dependence, _Copula) else pairs


def coefficients_of(dependence: Any) -> Coefficients:
    return dependence.correlation if isinstance(dependence, _Copula) else dependence


def as_coefficients(given: Any) -> Coefficients:
    if hasattr(given, "columns") and all(isinstance(name, str) for name in given.columns):
        # A labelled table need not be in the variables' order, so it is read by its labels.
        rows = list(given.index if set(given.index) == set(given.columns) else given.columns)
        matrix = as_real(given[rows], "correlation")
        _check_matrix(matrix, rows)
        pairs = itertools.combinations(range(len(rows)), 2)
        given = {(rows[i], rows[j]): matrix[i, j] for i, j in pairs}
    if not isinstance(given, Mapping):
        return as_real(given, "correlation (a matrix, or a dict of pairs)")
    coefficients: ByName[Array] = ByName()
    for pair, given_value in given.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
            raise ValueError(f"a correlation's key must be two different names, not {pair!r}")
        value = as_real(given_value, f"the correlation of {pair}")
        if value.ndim:
            raise ValueError(f"the correlation of {pair} must be one number, not {given_value!r}")
        if (other := coefficients.get(pair[::-1])) is None:
            coefficients[pair] = value
        elif not is_concrete((value, other)) or value != other:
            raise ValueError(f"the correlation of {pair} is asymmetric: {value} and {other}")
    return coefficients


def check_coefficients(dependence: Dependence, layout: Layout) -> None:
    """The checks that do not depend on the marginals."""
    coefficients, labels = coefficients_of(dependence), layout.labels
    if isinstance(coefficients, dict):
        known = set(labels)
        for pair, value in coefficients.items():
            for name in set(pair) - known:
                hint = suggestion(name, labels)
                if name in layout.names:
                    hint = f"; name one of its entries, as in '{name}[0]'"
                raise ValueError(
                    f"correlation {pair}: {name!r} is not a scalar random variable{hint}"
                )
            _check_range(value, *pair)
    else:
        _check_matrix(coefficients, labels)


def _check_matrix(matrix: Any, labels: list[str]) -> None:
    if matrix.shape != (len(labels),) * 2:
        raise ValueError(
            f"the correlation matrix has shape {matrix.shape}, but there are {len(labels)} "
            f"random variables ({', '.join(labels[:12])}); constants have no row"
        )
    if not is_concrete(matrix):
        return
    for i in np.flatnonzero(~(abs(np.diag(matrix) - 1) <= _slack())):
        raise ValueError(
            f"the correlation matrix has {matrix[i, i]} on its diagonal for {labels[i]!r}, not 1"
        )
    for i, j in np.argwhere(~(abs(matrix) <= 1 + _slack())):
        _check_range(matrix[i, j], labels[i], labels[j])
    for i, j in np.argwhere(abs(matrix - matrix.T) > _slack()):
        raise ValueError(
            f"the correlation matrix is not symmetric: {matrix[i, j]} for ({labels[i]!r}, "
            f"{labels[j]!r}), but {matrix[j, i]} for ({labels[j]!r}, {labels[i]!r})"
        )


def _check_range(value: Any, first: str, second: str) -> None:
    if is_concrete(value) and not abs(value) <= 1:
        raise ValueError(f"the correlation of {first!r} and {second!r} is {value}, outside [-1, 1]")


def _slack() -> float:
    return 1e-9 + 4 * epsilon()


def listed_pairs(dependence: Dependence, layout: Layout) -> tuple[np.ndarray, Array]:
    """The flat indices of each pair, and its coefficient as given."""
    coefficients = coefficients_of(dependence)
    if isinstance(coefficients, dict):
        index = {label: position for position, label in enumerate(layout.labels)}
        pairs = np.array([(index[a], index[b]) for a, b in coefficients])
        return pairs, jnp.stack(list(coefficients.values()))
    i, j = np.triu_indices(layout.size, 1)
    return np.stack([i, j], axis=1), (coefficients[i, j] + coefficients[j, i]) / 2


def is_well_formed(dependence: Dependence) -> Array:
    """`check_coefficients` for traced values."""
    given = coefficients_of(dependence)
    if isinstance(given, dict):
        return jnp.all(jnp.abs(jnp.stack(list(given.values()))) <= 1)
    misfit = jnp.abs(given - given.T) + jnp.diag(jnp.abs(jnp.diag(given) - 1))
    return jnp.all((misfit <= _slack()) & (jnp.abs(given) <= 1 + _slack()))


def in_normal_space(
    dependence: Dependence, distributions: Mapping[str, Distribution]
) -> tuple[np.ndarray, Array]:
    pairs, values = listed_pairs(dependence, Layout.of(distributions))
    if isinstance(dependence, GaussianCopula):
        return pairs, values
    if isinstance(dependence, Spearman):
        return pairs, 2 * jnp.sin(jnp.pi / 6 * values)
    return pairs, normal_space_correlations(distributions, pairs, values)


def matrix_of(pairs: np.ndarray, values: Array) -> tuple[np.ndarray, Array]:
    """The indices that take part in a pair, and the correlation matrix over those alone."""
    involved, local = np.unique(pairs, return_inverse=True)
    i, j = local.reshape(pairs.shape).T
    source = np.eye(len(involved), dtype=int)
    source[i, j] = source[j, i] = 2 + np.arange(len(pairs))
    return involved, jnp.concatenate([jnp.array([0.0, 1.0]), values])[source]
