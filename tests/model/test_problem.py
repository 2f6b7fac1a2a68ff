import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxform as jf
from jaxform.model.standard import Model
from tests.support import normal, ratio, ratio_beta, standard


def test_nataf_gives_the_pearson_correlation_asked_for():
    marginals = {"a": stats.gumbel_r(5, 2), "b": stats.weibull_min(1.5), "c": stats.uniform(0, 2)}
    wanted = np.array([[1, 0.6, -0.4], [0.6, 1, 0.2], [-0.4, 0.2, 1]])
    variables = {name: jf.from_scipy(frozen) for name, frozen in marginals.items()}
    lower = np.asarray(Model.of(jf.Problem(lambda a, b, c: a, variables, wanted)).space.cholesky)
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    u = np.stack(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    x = [
        d.isf(stats.norm.sf(z.clip(-8, 8)))
        for d, z in zip(marginals.values(), lower @ u, strict=True)
    ]
    cov = np.cov(x, aweights=np.einsum("i,j,k", weights, weights, weights).ravel(), bias=True)
    np.testing.assert_allclose(cov / np.sqrt(np.outer(*[np.diag(cov)] * 2)), wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("correlation", "rho"),
    [
        ({("b", "a"): 0.5}, 0.5),
        (jf.GaussianCopula({("b", "a"): 0.5}), 0.5),
        (jf.Spearman({("b", "a"): 0.5}), 2 * math.sin(math.pi / 12)),
        (pd.DataFrame([[1, 0.5], [0.5, 1]], index=["b", "a"], columns=["b", "a"]), 0.5),
    ],
)
def test_u_follows_the_listed_order(correlation, rho):
    result = jf.form(jf.Problem(lambda a, b: 2 - a, {"b": normal(), "a": normal()}, correlation))
    assert list(result.x) == ["b", "a"]
    np.testing.assert_allclose(result.u, [2 * rho, 2 * math.sqrt(1 - rho**2)], atol=1e-5)
    assert result.importance["a"] == pytest.approx(1)


def test_columns_lists_and_integers_are_ordinary_input():
    x = jf.Normal(mean=pd.Series([1, 2], index=[7, 3]), std=np.int32(2))
    problem = jf.Problem(lambda x, k: 11 - k @ x, {"x": x, "k": [3, 4]})
    assert jf.form(problem, starts=1).beta == pytest.approx(0, abs=1e-9)


def test_new_numbers_and_fresh_lambdas_do_not_compile_again(compilations):
    jf.form(ratio())
    compilations.clear()
    result = jf.form(ratio(12, 0.2, -0.1))
    assert not compilations
    assert result.beta == pytest.approx(ratio_beta(12.0, 0.2, -0.1), abs=1e-6)


def test_a_changed_global_is_seen():
    limit = 2.0
    problem = standard(lambda a, b: limit - a)
    assert jf.form(problem).beta == pytest.approx(2)
    limit = 3.0
    assert jf.form(problem).beta == pytest.approx(3)


def test_leaves_are_the_parameters():
    assert sorted(map(float, jax.tree.leaves(ratio()))) == [0.1, 0.25, 0.3, 5, 10]


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda a, b, c: a, "takes 'c'"),
        (lambda a: a, "does not take 'b'"),
        (lambda a, b: jnp.array([a, b]), "single value"),
        (lambda a, b: a > b, "real margin"),
        (lambda a, b: np.sin(a), "jnp.sin"),
        (lambda a, b: math.sqrt(a), "jnp.sqrt"),
        (lambda a, b: a if b > 0 else b, "jnp.where"),
    ],
)
def test_bad_limit_states(g, message):
    with pytest.raises((TypeError, ValueError), match=message):
        standard(g)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ([[1, 0.2, 0], [0.3, 1, 0], [0, 0, 1]], "not symmetric.*'a', 'b'"),
        ({("a", "b"): 1.2}, r"'a' and 'b' is 1.2, outside \[-1, 1\]"),
        ({("a", "d"): 0.2}, "'d' is not"),
        ([[1, 0], [0, 1]], "shape"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "eigenvalue is -0.8"),
    ],
)
def test_bad_correlations(correlation, message):
    with pytest.raises(ValueError, match=message):
        jf.Problem(lambda a, b, c: a, {name: normal() for name in "abc"}, correlation)


def test_correlations_that_the_marginals_cannot_have():
    variables = {"R": jf.LogNormal(mean=10, std=2), "S": jf.Gumbel(mean=8, std=1.5)}
    with pytest.raises(ValueError, match=r"'R' and 'S'.*reachable range is \(-0.9\d+, 0.99[0-4]"):
        jf.Problem(lambda R, S: R - S, variables, {("R", "S"): 0.995})
    with pytest.raises(ValueError, match="after its conversion"):
        skewed = {"x": jf.LogNormal(mean=[1, 1, 1], cov=0.8)}
        jf.Problem(lambda x: x[0], skewed, 1.45 * np.eye(3) - 0.45)


def test_no_random_variable():
    with pytest.raises(ValueError, match="no random variable"):
        jf.Problem(lambda a: a, {"a": 1})
