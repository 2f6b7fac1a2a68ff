import pathlib

import numpy as np
import pytest

import jaxform as jf
from problems import beams

BEAM = """\
limit_state = "R - P * (D - D^2)"

[variables]
D = { distribution = "uniform", lower = 0.0, upper = 0.6 }
P = { distribution = "lognormal", mean = 0.8, cov = 0.2 }
R = 0.2375
"""


@pytest.fixture
def load(tmp_path):
    def load(text, overrides=None, encoding="utf-8"):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return jf.load(tmp_path / "p.toml", overrides)

    return load


@pytest.mark.filterwarnings("ignore:.*cp1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_the_beam_in_any_encoding_and_with_any_names(load, encoding):
    text = BEAM.replace("P", "µ").replace("R", "lambda").replace("lognormal", "Log-Normal")
    result = jf.form(load(text.replace("\n", "\r\n"), encoding=encoding))
    assert result.beta == pytest.approx(beams.SOLUTIONS[22][0], abs=1e-6)


def test_a_stored_file_of_format_1_opens_whole():
    problem = jf.load(pathlib.Path(__file__).with_name("format-1.toml"), {"W.std": 2, "W.n": 10})
    wind = problem.variables["W"]
    assert (wind.n, wind.distribution.std) == (10, 2)
    assert problem.variables["σ_y"].lower == 0 and problem.variables["E"].shape_of_value == (2,)
    assert isinstance(problem.correlation, jf.Spearman)
    assert problem.correlation.correlation == {("σ_y", "E[0]"): 0.2}
    values = {"σ_y": 10, "E": [1, 2], "W": 3, "k": 2}
    assert problem.limit_state(**values) == min(10 - 2 * 3, max(1 - 3, 2 - 3))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"lognormal"', '"lognorml"', "variables.P: unknown distribution 'lognorml'.*'lognormal'"),
        ("cov =", "sd =", "variables.P: .*'sd'.*'std'"),
        ("0.2 }", "-0.2 }", "variables.P: .*cov must be positive"),
        ("0.2375", '"0,2375"', "variables.R: .*must be a number"),
        ("0.2375", "true", "variables.R: .*must be a number"),
        ("0.2375", "0,2375", "line 6"),
        ("R - P", "r - P", "limit_state: unknown name 'r'.*'R'"),
        ("[variables]", "[variable]", "unknown key 'variable'.*'variables'"),
        ("[variables]", "version = 2\n[variables]", "format version 1, not 2"),
        ("R = 0.2375", '[terms]\nR = "a"\na = "R"', "depend on each other"),
        ("R = 0.2375", "R = 1\n[constants]\nR = 2", "also defined"),
        ("R = 0.2375", "R = [1, 2]", "limit_state: gives 2 values"),
        ("R = 0.2375", "R = 1\n[correlations]\nD~Q = 0.1", "'Q' is not"),
        ("0.2375", "[" * 5000 + "]" * 5000, "nested"),
        ("R = ", "a." * 100_000 + "b = ", "nested"),
        ("0.2375", "1 #" + "x" * 2**20, "bytes"),
    ],
    ids=lambda given: given[:20],
)
def test_errors_name_the_key(load, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(BEAM.replace(old, new))


def test_overrides(load):
    problem = load(BEAM, {"R": 1, "P.std": 0.3, "P~D": 0.4})
    assert np.array([problem.variables["R"], problem.variables["P"].std]).tolist() == [1, 0.3]
    assert problem.correlation == {("P", "D"): 0.4}
    with pytest.raises(ValueError, match=r"did you mean 'P\.mean'"):
        load(BEAM, {"P.maen": 1})


def test_an_unused_variable_is_warned_of(load):
    with pytest.warns(UserWarning, match="does not use 'Q'"):
        load(BEAM + "Q = 1\n")
