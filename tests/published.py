"""Examples with published results.

CalREL's manual (as given in OpenSees' EXAMPLES/Reliability), Der Kiureghian's Structural and
System Reliability (as given in the tests of Fortuna.jl), Bourinet (2017, as given in the tests of
Pystra), and OpenTURNS' test t_SORM_std.
"""

import jaxform as jf


def calrel_1():
    x = {"x1": jf.Uniform(lower=0, upper=100), "x2": jf.Exponential(mean=20, std=20)}
    return jf.Problem(lambda x1, x2: x1 - x2, x)


def calrel_8(k3=4.0, k4=4.0):
    variables = {
        "r": jf.LogNormal(mean=[100, 15], std=[20, 3]),
        "s": jf.Frechet(mean=[7, 5], std=[2.1, 1.5]),
        "k": [k3, k4],
    }
    pairs = {("r[0]", "r[1]"): 0.2, ("s[0]", "s[1]"): 0.3}
    return jf.Problem(lambda r, s, k: r[0] - k[0] * s[0] - k[1] * s[1], variables, pairs)


def column():
    variables = {
        "m": jf.Normal(mean=[250, 125], std=[75, 37.5]),
        "p": jf.Gumbel(mean=2500, std=500),
        "y": jf.Weibull(mean=40000, std=4000),
        "s": [0.030, 0.015, 0.190],
    }

    def g(m, p, y, s):
        return 1 - m[0] / (s[0] * y) - m[1] / (s[1] * y) - (p / (s[2] * y)) ** 2

    matrix = [[1, 0.5, 0.3, 0], [0.5, 1, 0.3, 0], [0.3, 0.3, 1, 0], [0, 0, 0, 1]]
    return jf.Problem(g, variables, matrix)


def bourinet():
    x = {"R": jf.LogNormal(mean=5, cov=1), "S": jf.LogNormal(mean=1, cov=1)}
    return jf.Problem(lambda R, S: R - S, x, {("R", "S"): 0.5})


def cantilever(unit=1.0):
    """With each variable measured in `unit` or its inverse."""
    units = [unit, 1 / unit, unit, 1 / unit]
    x = jf.Normal(mean=[m * k for m, k in zip([50, 1, 10, 5], units, strict=True)], std=units)

    def g(x, units):
        e, f, length, i = x / units
        return 1.5 - f * length**3 / (3 * e * i)

    return jf.Problem(g, {"x": x, "units": units})
