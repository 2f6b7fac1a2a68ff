import jax
import numpy as np
import pytest

import jaxform as jf
from jaxform.mappings import AlternativeNormalTail, NormalTail
from jaxform.search.bounding import bound
from problems import beams


@pytest.mark.parametrize(
    ("scheme", "proposed", "expected"),
    [
        (jf.Bounding.BISECTION, 1.8, 0.925),  # 1.8 → 1.3 → 1.05 → 0.925
        (jf.Bounding.BISECTION, -0.4, 0.2),
        (jf.Bounding.REFLECTION, 1.3, 0.7),
        (jf.Bounding.REFLECTION, -0.1, 0.1),
        (jf.Bounding.REFLECTION, 2.5, 1 - 1e-8),  # reflected out of the other end
        (jf.Bounding.LIMIT, 1.3, 1 - 1e-8),
        (jf.Bounding.LIMIT, -5.0, 1e-8),
        (jf.Bounding.LIMIT, 0.3, 0.3),
    ],
)
def test_schemes_from_0_8_within_0_and_1(scheme, proposed, expected):
    x, hit = bound(scheme, 0.8, np.float64(proposed), 0.0, 1.0, 1e-8)
    assert x == pytest.approx(expected, abs=1e-14)
    assert hit == (not 0 < proposed < 1)


def test_ihlrf55_with_the_traditional_mapping_solves_nine_beams_from_six_starts():
    rows = beams.ROWS[:9]
    table = jf.grid(row=range(9), start=range(6), scheme=list(jf.Bounding))
    reach, rho = (jax.numpy.array([getattr(r, key) for r in rows]) for key in ("reach", "rho"))

    def solve(row, start, scheme):
        D, P = jax.numpy.array([*beams.STARTS, (reach[row] / 2, 0.8)])[start]
        problem = beams.beam(0.2375, reach[row], rho[row])
        method, mapping = jf.methods.ImprovedHLRF(a=0.5), NormalTail(scheme)
        result = jf.form(problem, method, start={"D": D, "P": P}, mapping=mapping, tol=1e-4)
        return result.beta, result.boundary_hits

    beta, hits = jf.sweep(solve, table)
    np.testing.assert_allclose(
        beta, np.array([s[0] for s in beams.SOLUTIONS])[table["row"]], atol=2e-4
    )
    assert hits.any()


def test_the_alternative_mapping_hands_over_to_the_true_slope():
    problem, method = beams.from_row(beams.ROWS[14]), jf.methods.ImprovedHLRF(a=0.5)
    result = jf.form(problem, method, starts=1, mapping=AlternativeNormalTail())
    assert result.beta == pytest.approx(beams.SOLUTIONS[14][0], abs=1e-5)
    mapping = AlternativeNormalTail(hand_over=np.False_)
    biased = jf.form(
        problem, jf.methods.STM(0.05), starts=1, mapping=mapping, tol=1e-4, throw=False
    )
    assert biased.status == jf.Status.MAPPING_FIXED_POINT and np.isnan(biased.beta)
    assert np.linalg.norm(biased.u) - result.beta == pytest.approx(0.042, abs=0.002)


@pytest.mark.parametrize(
    "mapping", [NormalTail("reflection"), AlternativeNormalTail(centre="mode")]
)
def test_g_never_sees_a_value_outside_a_one_sided_support(mapping):
    seen = []
    box = jf.blackbox(lambda R: seen.append(R) or R - 0.05)
    problem = jf.Problem(box, {"R": jf.LogNormal(log_mean=0, log_std=1)})
    result = jf.form(problem, jf.methods.STM(1.5), mapping=mapping)
    assert result.beta == pytest.approx(-np.log(0.05), abs=1e-3)
    assert min(seen) > 0 and result.boundary_hits > 0
