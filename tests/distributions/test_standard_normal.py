import mpmath as mp
import numpy as np

from jaxform.distributions import standard_normal as normal


def test_cdf_and_its_logarithm_against_mpmath():
    z = np.linspace(-37, 37, 1481)
    with mp.workdps(40):
        exact = [float(mp.ncdf(value)) for value in z]
        logs = [
            float(mp.log1p(-mp.ncdf(-v)) if v > 0 else mp.log(mp.ncdf(v))) for v in map(float, z)
        ]
    assert np.all(np.abs(np.asarray(normal.cdf(z)) / exact - 1) < 2e-15 * (1 + z**2))
    np.testing.assert_allclose(normal.log_cdf(z), logs, rtol=1e-12)


def test_the_ends_and_the_centre_are_exact():
    assert normal.cdf(np.array([-np.inf, 0, np.inf])).tolist() == [0, 0.5, 1]
    assert normal.log_cdf(np.array([-np.inf, np.inf])).tolist() == [-np.inf, 0]
