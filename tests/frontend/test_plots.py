import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxform as jf
from tests.support import normal, quadric

NAME = r"$\broken{$"


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.draw_without_rendering()  # a name read as mathematics would raise here


@pytest.mark.parametrize(("space", "point"), [("u", [0, 2]), ("x", [5, 7])])
def test_limit_state_shows_surface_point_and_path(ax, space, point):
    problem = jf.Problem(lambda **x: 7 - x[NAME], {"a": normal(5), NAME: normal(1, 3)})
    result = jf.form(problem, starts=1, history=True)
    assert jf.plot.limit_state(problem, {"_mine": result}, space=space, ax=ax) is ax
    path, _, star = ax.lines[:3]
    np.testing.assert_allclose(
        [star.get_xydata()[0], path.get_xydata()[-1]], [point] * 2, atol=1e-5
    )
    np.testing.assert_allclose(ax.collections[1].get_paths()[0].vertices[:, 1], point[1])
    assert any("_mine" in text.get_text() for text in ax.get_legend().get_texts())


def test_importance_bars(ax):
    jf.plot.importance(jf.form(quadric(3, -0.6, 0.8)), ax=ax)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([36, 64], abs=1e-3)


def test_convergence_needs_a_history(ax):
    with pytest.raises(ValueError, match="history=True"):
        jf.plot.convergence(jf.form(quadric()), ax=ax)
    jf.plot.convergence(jf.form(quadric(), start={"u": 0}, history=True), ax=ax)
    assert ax.lines[0].get_ydata()[[0, -1]] == pytest.approx([0, 3])


def test_sampling_ends_at_the_estimate(ax):
    result = jf.monte_carlo(quadric(2), target_cov=0.02)
    last = jf.plot.sampling(result, ax=ax).lines[0].get_xydata()[-1]
    np.testing.assert_allclose(last, [result.evaluations, result.pf])


def test_sweep_curves_and_map(ax):
    grid = jf.grid(**{NAME: [3, 1, 2], "b": [10, 20]})
    values = grid[NAME] * grid["b"]
    jf.plot.sweep_curve(grid, values, ax=ax)
    assert [list(line.get_ydata()) for line in ax.lines] == [[10, 20, 30], [20, 40, 60]]
    assert jf.plot.sweep_map(grid, values, ax=ax).collections[0].zmax == 60
    with pytest.raises(ValueError, match="6 rows"):
        jf.plot.sweep_map(grid, values[:3], ax=ax)
