import subprocess
import sys
import threading

import numpy as np
import pytest
from anastruct import SystemElements
from scipy import stats

import jaxform as jf
from tests.support import ratio, ratio_beta

calls, trouble = [], {}


def margin(R, S):
    assert type(R) is float
    calls.append((R, S, threading.get_ident()))
    return trouble.get("g", lambda R, S: R - S)(R, S)


BOX = jf.blackbox(margin, workers=2)
PROBLEM = jf.Problem(BOX, ratio().variables, ratio().correlation)
BETA = float(ratio_beta())


@pytest.fixture(autouse=True)
def fresh():
    calls.clear()
    trouble.clear()


def test_form_counts_every_call_and_repeats_none():
    result = jf.form(PROBLEM)
    assert result.beta == pytest.approx(BETA, abs=1e-4)
    assert result.evaluations == len(calls) == len({call[:2] for call in calls}) < 30
    assert "one start" in str(result)
    assert len({call[2] for call in calls}) > 1


@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: np.nan])
def test_a_failed_call_shortens_the_step_and_is_reported(failure):
    tried = jf.form(PROBLEM) and calls[4][1]  # the first step, after the origin and a gradient
    trouble["g"] = lambda R, S: failure() if abs(S - tried) < 0.01 else R - S
    result = jf.form(PROBLEM)
    assert result.beta == pytest.approx(BETA, abs=1e-4)
    assert "calls to the black box failed" in str(result)


def test_a_model_that_always_fails_shows_its_error():
    trouble["g"] = lambda R, S: open("/no/such/model.inp")  # noqa: SIM115
    with pytest.raises(jf.ConvergenceError, match="FileNotFoundError"):
        jf.form(PROBLEM)


def test_an_external_program_that_prints_few_digits():
    def run(R, S):
        command = [sys.executable, "-S", "-c", f"print('%.6f' % ({R} - {S}))"]
        return float(subprocess.check_output(command))

    problem = jf.Problem(jf.blackbox(run, step=1e-2), ratio().variables, ratio().correlation)
    assert jf.form(problem).beta == pytest.approx(BETA, abs=1e-2)


def test_later_analyses_repeat_no_call():
    design = jf.form(PROBLEM)
    assert jf.sorm(PROBLEM, design=design).pf == pytest.approx(stats.norm.sf(BETA), rel=1e-3)
    slope = (ratio_beta(rho=0.3001) - ratio_beta(rho=0.2999)) / 2e-4
    assert jf.sensitivity(PROBLEM, design=design).dbeta.correlation["R", "S"] == pytest.approx(
        slope, 1e-3
    )
    before = len(calls)
    sampled = jf.importance_sampling(PROBLEM, design=design, target_cov=None, max_evaluations=999)
    assert sampled.pf == pytest.approx(stats.norm.sf(BETA), rel=4 * float(sampled.cov))
    assert sampled.evaluations == len(calls) - before == 999
    assert len(calls) == len({call[:2] for call in calls})


def test_the_users_gradient_replaces_differences():
    box = jf.blackbox(lambda x: 3 - x.sum(), gradient=lambda x: {"x": -np.ones(9)})
    result = jf.form(jf.Problem(box, {"x": jf.Normal(mean=np.zeros(9), std=1)}))
    assert result.beta == pytest.approx(1, abs=1e-7)
    assert box.calls == result.evaluations < 9


def test_a_finite_element_cantilever_against_its_closed_form():
    def deflection_margin(EI, F):
        model = SystemElements(EI=EI, EA=1e9)
        model.add_element([[0, 0], [1, 0]])
        model.add_element([[1, 0], [2, 0]])
        model.add_support_fixed(1)
        model.point_load(3, Fy=F)
        model.solve()
        return 0.01 - abs(model.get_node_displacements(3)["uy"])

    variables = {
        "EI": jf.LogNormal(log_mean=8.5, log_std=0.1),
        "F": jf.LogNormal(log_mean=2, log_std=0.3),
    }
    result = jf.form(jf.Problem(jf.blackbox(deflection_margin, step=1e-3), variables))
    assert result.beta == pytest.approx((np.log(0.01 * 3 / 8) + 6.5) / np.hypot(0.1, 0.3), abs=2e-3)
