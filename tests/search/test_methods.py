import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxform as jf
from jaxform import methods
from problems import CASES, lecture, roudak
from tests.support import quadric

PARTS = ("Line", "LineSearch", "Method", "Point")
EVERY = {name: getattr(methods, name)() for name in methods.__all__ if name not in PARTS}
EVERY["SQPeH"] = methods.SQP(hessian="exact")


def turned_parabola(beta, curvature, angle=0.6):
    """β − t + ½κv² in turned axes, off-centre in v so that no step lands on the answer."""
    c, s, h = np.cos(angle), np.sin(angle), curvature / 2
    return quadric(beta, -c - 0.3 * s, -s + 0.3 * c, h * s * s, -2 * h * s * c, h * c * c)


def parabola_beta(beta, curvature):
    """The least of (β + 0.3v + ½κv²)² + v², from the real root of its derivative."""
    height = np.polynomial.Polynomial([beta, 0.3, curvature / 2])
    squared = height**2 + np.polynomial.Polynomial([0, 0, 1])
    return np.sqrt(min(squared(v.real) for v in squared.deriv().roots() if abs(v.imag) < 1e-9))


@pytest.mark.parametrize("name", EVERY)
def test_every_method_meets_a_closed_form_at_any_scale_and_sign(name):
    problem = turned_parabola(2.5, 0.1)
    for scale in (1.0, 1e-9, -1e9):
        scaled = quadric(*problem.variables["k"][:6], scale)
        result = jf.form(scaled, EVERY[name], starts=1)
        assert result.beta == pytest.approx(np.sign(scale) * parabola_beta(2.5, 0.1), abs=2e-6)


@pytest.mark.parametrize("name", ["HLRF", "LagrangeNewton", "SQPeH", "TSLB"])
def test_no_method_reports_a_saddle(name):
    result = jf.form(quadric(3, -1, bb=-0.5), EVERY[name], starts=1, throw=False)
    assert not result.converged or result.beta == pytest.approx(np.sqrt(5), abs=1e-5)


def test_methods_run_under_vmap_with_traced_parameters():
    def beta(a, curvature):
        problem = turned_parabola(2, curvature)
        return jf.form(problem, methods.ImprovedHLRF(a=a), starts=3).beta

    found = jax.vmap(beta)(jnp.array([0.1, 0.5]), jnp.array([0.2, 0.7]))
    np.testing.assert_allclose(found, [parabola_beta(2, 0.2), parabola_beta(2, 0.7)], atol=2e-6)


def test_the_lectures_worked_step():
    result = jf.form(
        lecture.wavy(),
        methods.ImprovedHLRF(c=10),
        starts=1,
        history=True,
        max_evaluations=3,
        throw=False,
    )
    assert result.iterations == 1  # the whole step was rejected, and the half step taken
    np.testing.assert_allclose(result.history.u[1], [0.40, 0.67], atol=0.005)
    assert result.history.g[1] == pytest.approx(7.42, abs=0.005)


@functools.cache
def problem_named(name):
    return CASES[name].build()


@pytest.mark.parametrize("name", roudak.PRINTED_ITERATIONS)
def test_tslb_on_roudaks_examples(name):
    result = jf.form(problem_named(name), methods.TSLB(), starts=1)
    # On the cosine it finds the local design point that the paper prints.
    assert result.beta == pytest.approx(4.0519 if name == "cosine" else CASES[name].beta, abs=2e-4)
    assert result.iterations == pytest.approx(roudak.PRINTED_ITERATIONS[name], rel=0.25)


@pytest.mark.parametrize("name", ["pipeline", "cubic", "cubic-mixed", "quartic"])
def test_hlrf_fails_where_the_papers_say(name):
    result = jf.form(problem_named(name), methods.HLRF(), starts=1, throw=False)
    assert result.status == jf.Status.BUDGET_SPENT and np.isnan(result.beta)


def test_a_method_defined_outside_the_package():
    class Damped(methods.Method):
        share: float = 0.5

        def step(self, point, state):
            return point.u + self.share * (point.hlrf - point.u), state

    result = jf.form(quadric(3, -1), Damped(), starts=1)
    assert result.beta == pytest.approx(3)
    assert result.iterations == np.ceil(np.log2(3e6))


def test_counts_tell_values_gradients_and_hessians_apart():
    plain = jf.form(quadric(3, -1), EVERY["HLRF"], starts=1).calls
    assert tuple(map(int, plain)) == (2, 2, 0)
    assert jf.form(quadric(3, -1), EVERY["SQPeH"], starts=1).calls.hessians == 2
    searched = jf.form(turned_parabola(2, 3), EVERY["ImprovedHLRF"], starts=1, throw=False)
    assert searched.calls.values > searched.calls.gradients == searched.iterations + 1


@pytest.mark.parametrize(
    "make",
    [lambda: methods.ImprovedHLRF(b=1), lambda: methods.STM(-1), lambda: methods.SQP("newton")],
)
def test_bad_parameters(make):
    with pytest.raises(ValueError, match="must"):
        make()


def test_mean_value_index_of_two_equivalent_limit_states():
    """Der Kiureghian's Example 5.1."""
    x = {"a": jf.Normal(mean=10, std=2), "b": jf.Normal(mean=20, std=5)}
    for g, printed in ((lambda a, b: a**2 - 2 * b, 1.66), (lambda a, b: 1 - 2 * b / a**2, 4.29)):
        assert jf.mvfosm(jf.Problem(g, x, {("a", "b"): 0.5})).beta == pytest.approx(
            printed, abs=0.005
        )
