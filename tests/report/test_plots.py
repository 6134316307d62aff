import io
import itertools
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from gpso_jax import PSO, Problem, Real, report, solve, suites

PLOTS = [report.plot_convergence, report.plot_final_values, report.plot_targets]
HISTORY = [[[[9, 5, 2], [7, 3, 3], [np.inf, 4, 1.5]]]]


@pytest.fixture
def ax():
    return Figure(figsize=(3, 2), dpi=50).subplots()


@pytest.mark.parametrize("sign", [1, -1])
def test_convergence_draws_the_median_error(made_up, ax, sign):
    sweep = made_up(sign * np.array(HISTORY), optimum=sign, maximize=sign < 0)
    assert report.plot_convergence(sweep, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[10, 8], [20, 3], [30, 1]])


def test_a_mean_waits_for_every_run_to_be_feasible(made_up, ax):
    report.plot_convergence(made_up(HISTORY), "p0", ax=ax, average="mean")
    assert ax.lines[0].get_ydata().tolist() == [None, 4, 6.5 / 3]


def test_final_values_leave_out_infeasible_runs_and_say_so(made_up, ax):
    report.plot_final_values(made_up(HISTORY, violation=[0, 0, 1]), ax=ax)
    assert ax.collections[1].get_offsets()[:, 0].tolist() == [2, 3]
    assert "2 of 3 feasible" in ax.get_yticklabels()[0].get_text()


def test_the_labels_of_clustered_values_do_not_overlap(made_up):
    figure = Figure(figsize=(4, 3))
    ax = report.plot_final_values(made_up([[[0.9998, 0.99985, 0.999975]]]), ax=figure.subplots())
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 1 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_targets_on_a_worked_example(made_up, ax):
    report.plot_targets(made_up(HISTORY, optimum=1), ax=ax, targets=[6, 1])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1 / 6, 3 / 6, 5 / 6])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("case", [{"violation": 1}, {"optimum": 1}, {}])
def test_odd_names_and_data_can_be_drawn(made_up, ax, plot, case):
    sweep = made_up(np.ones((1, 2, 1, 1)), algorithms=("_mine", r"$\oops$"), **case)
    plot(sweep, ax=ax).figure.savefig(io.BytesIO(), format="raw")
    texts = ax.get_legend().get_texts() if ax.get_legend() else ax.get_yticklabels()
    assert texts[0].get_text().startswith("_mine")


def test_several_problems_need_a_choice(made_up):
    with pytest.raises(ValueError, match="'p0', 'p1'"):
        report.plot_convergence(made_up(np.ones((2, 1, 1))))


@pytest.mark.slow
def test_animation_shows_the_run_that_solve_makes(tmp_path, ax):
    space = {"a": Real(0.01, 10, log=True), "b": Real(-2, 2)}
    problem = Problem(lambda v: v["a"] + v["b"] ** 2, space, ineq=lambda v: 1 - v["a"])
    options = {"key": 0, "population": 6, "iterations": 2}
    report.animate(problem, PSO(), ax=ax, **options).save(tmp_path / "a.gif", writer="pillow")
    with Image.open(tmp_path / "a.gif") as film:
        assert film.n_frames == 3
    best = solve(problem, PSO(), **options).x
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [[best["a"], best["b"]]])
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("a", "log", "linear")
    with pytest.raises(ValueError, match="two variables"):
        report.animate(suites.function("f1", 3), key=0)


def test_importing_is_light():
    heavy = {"matplotlib", "scipy.stats", "pandas"}
    code = f"import sys, gpso_jax.report; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
