import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxform as jf
from problems import CASES, frame
from tests.support import normal, python, quadric, ratio, ratio_beta, standard


@pytest.mark.parametrize("name", CASES)
def test_the_literatures_problems(name):
    case = CASES[name]
    result = jf.form(case.build())
    assert result.beta == pytest.approx(case.beta, abs=case.tolerance)
    np.testing.assert_allclose(result.u, result.beta * result.alpha, atol=1e-4)
    assert sum(map(np.sum, result.importance.values())) == pytest.approx(1)
    for variable, printed in frame.PRINTED_DESIGN_POINT.items() if name == "frame" else ():
        np.testing.assert_allclose(result.x[variable], printed, rtol=5e-4)


@pytest.mark.parametrize(
    ("coefficients", "beta", "count"),
    [
        (dict(c=1, a=0, aa=-1), 1, 2),  # flat at the origin
        (dict(c=3, a=0, ab=-1), 6**0.5, 2),  # a saddle of g at the origin
        (dict(c=3, bb=-0.5), 5**0.5, 2),  # a saddle of the distance straight ahead
        (dict(c=-1.5), -1.5, 1),
        (dict(c=0), 0, 1),
        (dict(c=30), 30, 1),
        (dict(scale=1e-200), 3, 1),
        (dict(scale=1e200), 3, 1),
    ],
)
def test_awkward_quadrics(coefficients, beta, count):
    result = jf.form(quadric(**coefficients))
    assert result.beta == pytest.approx(beta, abs=1e-6)
    assert len(result.design_points) == count
    assert jf.form(quadric(**coefficients), starts=1).beta == pytest.approx(beta, abs=1e-6)


@settings(max_examples=150)
@given(st.integers(0, 2**32 - 1))
def test_random_quadrics_against_a_scan_of_rays(seed):
    random = np.random.default_rng(seed)
    c, (a, b), (aa, ab, bb) = (
        random.uniform(0.5, 4),
        random.normal(size=2),
        random.normal(0, 0.3, 3),
    )
    angle = np.linspace(0, 2 * np.pi, 20001)
    x, y = np.cos(angle), np.sin(angle)
    linear, square = a * x + b * y, aa * x * x + ab * x * y + bb * y * y
    with np.errstate(invalid="ignore"):
        radii = 2 * c / (np.sqrt(linear**2 - 4 * c * square) - linear)
    nearest = np.min(radii[radii > 0], initial=np.inf)
    result = jf.form(quadric(c, a, b, aa, ab, bb), throw=False)
    if nearest < 8 or result.converged:
        assert result.beta == pytest.approx(nearest, abs=1e-3)


def test_g_that_is_nan_in_places():
    problem = jf.Problem(lambda x: jnp.sqrt(x) - 0.1, {"x": normal(2)})
    assert jf.form(problem).beta == pytest.approx(1.99, abs=1e-6)


def test_a_thousand_variables():
    x = jf.LogNormal(log_mean=np.zeros(1000), log_std=0.1)
    result = jf.form(jf.Problem(lambda x: 1012 - jnp.sum(x), {"x": x}), starts=1)
    assert result.beta == pytest.approx(np.log(1.012) / 0.1 * 1000**0.5, abs=1e-5)


def test_a_corner_is_found_and_flagged():
    def corner(c):
        return standard(lambda a, b: jnp.maximum(c - a, 100 * (2 - b + 0.1 * (a - c) ** 2)))

    result = jf.form(corner(1.5))
    assert result.on_kink and result.beta == pytest.approx(2.5, abs=1e-6)
    with pytest.raises(jf.ConvergenceError, match="corner"):
        jf.sorm(corner(1.5), design=result)
    assert not jf.form(corner(-1)).on_kink
    assert jax.grad(lambda c: jf.form(corner(c), starts=1).beta)(1.5) == pytest.approx(0.6, 1e-5)


def test_no_failure_region_is_said():
    variables = {"R": jf.Uniform(lower=2, upper=3), "S": jf.Uniform(lower=0, upper=1)}
    with pytest.raises(jf.ConvergenceError, match="no failure region found") as caught:
        jf.form(jf.Problem(lambda R, S: R - S, variables))
    result = caught.value.result
    assert np.isnan(result.beta) and np.isnan(result.pf) and 2 <= result.x["R"] <= 3


@pytest.mark.parametrize(
    ("problem", "options", "status"),
    [
        (quadric(a=0), {}, jf.Status.ZERO_GRADIENT),
        (quadric(c=np.inf), {}, jf.Status.NOT_FINITE),
        (quadric(c=-1, a=0.1, aa=-1, bb=-1), {}, jf.Status.NO_SAFE_REGION),
        (quadric(b=1, bb=0.3), {"max_evaluations": 2}, jf.Status.BUDGET_SPENT),
    ],
)
def test_statuses(problem, options, status):
    result = jf.form(problem, throw=False, **options)
    assert result.status == status and np.isnan(result.beta)
    assert str(status) in str(result)


def test_a_start_leads_to_its_own_local_point_and_history_records_the_way():
    result = jf.form(quadric(6, -1, aa=-1), start={"u": [-2.5, 0]}, history=True)
    assert result.beta == pytest.approx(3)
    assert len(result.history) == result.iterations + 1
    np.testing.assert_allclose(result.history.u[[0, -1]], [[-2.5, 0], [-3, 0]], atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"start": {"R": -1}}, {"start": {"Q": 1}}, {"starts": 0}, {"tol": -1}, {"method": "hlrf"}],
)
def test_bad_options(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        jf.form(ratio(), **options)


def test_reports_keep_names_as_text():
    result = jf.form(jf.Problem(lambda **x: 2 - x["<b>"], {"<b>": normal()}))
    assert "<b>" in str(result) and "0.02275" in str(result)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_one_bad_row_harms_no_other(self):
        beta = self.variant(jax.vmap(lambda cov: jf.form(ratio(cov=cov), starts=1).beta))
        expected = [ratio_beta(cov=0.1), np.nan, np.nan, ratio_beta(cov=0.2)]
        np.testing.assert_allclose(beta(jnp.array([0.1, -0.1, np.nan, 0.2])), expected, atol=1e-6)

    def test_a_problem_is_an_argument_of_jit(self):
        solve = jax.jit(chex.assert_max_traces(lambda p: jf.form(p, starts=1).beta, n=1))
        for factor in (1.0, 1.1):
            problem = jax.tree.map(
                lambda leaf, f=factor: leaf * f if leaf == 10 else leaf, self.problem
            )
            assert solve(problem) == pytest.approx(ratio_beta(10 * factor), abs=1e-6)

    problem = ratio()


def test_the_core_in_float32():
    script = """
import numpy as np, jaxform as jf
from problems import CASES, beams
for name in "beam-02 beam-03 beam-05 beam-09 pipeline quartic oscillator".split():
    result = jf.form(CASES[name].build())
    assert result.beta.dtype == np.float32 and abs(result.beta - CASES[name].beta) < 1e-3, name
table = {"R": np.linspace(0.2, 0.2375, 500)}
swept = jf.sweep(lambda R: jf.form(beams.beam(R), starts=1).beta, table)
assert np.all(np.diff(swept) > 0) and abs(swept[-1] - 1.4257) < 1e-3
assert abs(jf.failure_probability(beams.beam(), target_cov=0.01).pf / 0.03044 - 1) < 0.04
"""
    finished = python("-c", script, JAX_ENABLE_X64="0")
    assert finished.returncode == 0, finished.stderr
