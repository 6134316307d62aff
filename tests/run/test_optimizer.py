"""Ask and tell by single trials."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import gpso_jax as gpso
from gpso_jax import Evaluation, Optimizer, Real, Status

SQUARE = Real(-5, 5, shape=2)
SWARM = {"algorithm": gpso.DE(), "population": 8, "key": 0}
FLOCK = {"algorithm": gpso.PSO(), "population": 16, "key": 0}
slow = pytest.mark.slow


def bowl(x):
    """Its least feasible value is 0.25, at (0.5, 1)."""
    return Evaluation(((x - 1) ** 2).sum(), ineq=x[0] - 0.5, info={"x": x.tolist()})


def two_bowls(x):
    return Evaluation([x @ x, (x - 1) @ (x - 1)], ineq=0.2 - x[0], info=x.sum())


def noisy(x, seed):
    return ((x - 1) ** 2).sum() + 0.1 * np.random.default_rng(seed).normal()


def drive(lab, function, pending=1, seed=0):
    """Keep so many trials pending, and answer them in random order."""
    generator = np.random.default_rng(seed)
    while lab.pending or not lab.done:
        while len(lab.pending) < pending and not lab.done:
            lab.ask()
        trial = lab.pending[generator.integers(len(lab.pending))]
        lab.tell(trial, function(trial.x) if trial.seed is None else function(trial.x, trial.seed))
    return lab.result()


def calls(result):
    return [{name: row[name] for name in row.keys() - {"seconds"}} for row in result.log]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        pytest.param(bowl, SWARM | {"max_evaluations": 60}, marks=pytest.mark.core, id="DE"),
        pytest.param(bowl, SWARM | {"iterations": 40, "target": 1.0}, id="target"),
        pytest.param(bowl, {"key": 0, "max_evaluations": 40}, marks=slow, id="models"),
        pytest.param(bowl, {"key": 0, "iterations": 6}, marks=slow, id="usual"),
        pytest.param(
            noisy, SWARM | {"stochastic": True, "max_evaluations": 160}, marks=slow, id="noisy"
        ),
    ],
)
def test_a_loop_makes_the_calls_and_the_result_of_solve(function, options):
    solved = gpso.minimize(function, SQUARE, host=True, **options)
    told = drive(Optimizer(SQUARE, **options), function)
    assert calls(told) == calls(solved)
    for name in ("fun", "nfev", "nit", "status", "info", "method", "error"):
        assert getattr(told, name) == getattr(solved, name), name
    np.testing.assert_array_equal(told.history, solved.history)


@slow
def test_a_loop_over_several_objectives_makes_the_front_of_pareto():
    options = {"key": 0, "max_evaluations": 70, "points": 8}
    solved = gpso.pareto(two_bowls, SQUARE, host=True, names=["a", "b"], **options)
    told = drive(Optimizer(SQUARE, objectives=["a", "b"], **options), two_bowls)
    assert calls(told) == calls(solved) and told.fun.tolist() == solved.fun.tolist()
    late = drive(Optimizer(SQUARE, objectives=["a", "b"], **options), two_bowls, pending=9)
    for front in (told, late):
        assert front.log.columns[3:6] == ("a", "b", "ineq[0]") and len(front.log) == 70
        for x, fun, ineq, info in zip(front.x, front.fun, front.ineq, front.info, strict=True):
            assert (fun.tolist(), ineq[0], info) == (two_bowls(x).value, 0.2 - x[0], x.sum())


@pytest.mark.parametrize(
    ("options", "pending", "error"),
    [
        pytest.param(FLOCK | {"max_evaluations": 800}, 3, 1e-2, id="PSO"),
        pytest.param(FLOCK | {"max_evaluations": 1600}, 20, 1e-2, id="more than a population"),
        pytest.param({"key": 0, "max_evaluations": 60}, 4, 1e-6, marks=slow, id="models"),
        pytest.param({"key": 0, "max_evaluations": 2000}, 8, 1e-5, marks=slow, id="usual"),
    ],
)
def test_late_answers_still_lead_to_the_optimum(options, pending, error):
    result = drive(Optimizer(SQUARE, **options), bowl, pending)
    assert result.feasible and result.fun == bowl(result.x).value < 0.25 + error
    assert result.info == {"x": result.x.tolist()} and result.history[-1] == result.fun
    assert result.log["call"] == list(range(1, options["max_evaluations"] + 1))
    assert len({(row["x[0]"], row["x[1]"]) for row in result.log}) == result.nfev


def test_a_trial_that_is_never_answered_holds_nothing_up():
    lab = Optimizer(SQUARE, max_evaluations=800, **FLOCK)
    lost = lab.ask()
    while not lab.done:
        trial = lab.ask()
        lab.tell(trial.number, bowl(trial.x))
    result = lab.result()
    assert lab.pending == [lost] and (result.nfev, result.status) == (799, Status.RUNNING)
    assert result.fun < 0.26
    lab.tell(lost, None)
    assert lab.result().status == Status.MAX_EVALUATIONS and lab.result().nfev == 800


def test_the_result_has_each_answer_at_once():
    lab = Optimizer(SQUARE, maximize=True, **SWARM)
    assert (lab.result().nfev, lab.result().success) == (0, False)
    first, second = lab.ask(), lab.ask()
    lab.tell(second, 2.0)
    assert (lab.result().fun, lab.result().x.tolist()) == (2, second.x.tolist())
    lab.add([1.0, 2.0], 7.0)
    lab.tell(first, 3.0)
    result = lab.result()
    assert (result.fun, result.x.tolist(), result.log["fun"]) == (7, [1, 2], [3, 2, 7])


def test_an_added_point_joins_the_population():
    def cone(x):  # Only the added point shows that (3, 3) is better than (-3, -3).
        return np.linalg.norm(x + 3)

    lab = Optimizer(SQUARE, max_evaluations=640, **FLOCK)
    lab.add([3.0, 3.0], -1.0)
    last = np.array([[row["x[0]"], row["x[1]"]] for row in drive(lab, cone).log][-100:])
    assert np.linalg.norm(last - 3, axis=1).min() < 1


def test_bad_input_is_named_and_loses_nothing():
    lab = Optimizer(SQUARE, max_evaluations=8, **SWARM)
    first, second = lab.ask(), lab.ask()
    lab.tell(first, bowl(first.x))
    foreign = Optimizer(SQUARE, **SWARM | {"key": 1})
    foreign.ask()
    for trial, value, error, message in [
        (first, 1.0, ValueError, "Trial 1 has been told already"),
        (9, 1.0, ValueError, r"Trial 9 is unknown. The pending trials are \[2\]"),
        (foreign.ask(), 1.0, ValueError, "another run"),
        (second.x, 1.0, TypeError, "use add"),
        (second, [1.0, 2.0], ValueError, "one value per point"),
        (second, "1.0", ValueError, "real numbers"),
        (second, Evaluation(1.0, [0, 0]), ValueError, r"expected \(1, 0\), got \(2, 0\)"),
    ]:
        with pytest.raises(error, match=message):
            lab.tell(trial, value)
    with pytest.raises(ValueError, match="outside its bounds"):
        lab.add([9.0, 0.0], bowl(np.zeros(2)))
    assert lab.pending == [second] and lab.result().nfev == 1
    assert drive(lab, bowl).nfev == 8
    with pytest.raises(RuntimeError, match="Raise max_evaluations"):
        lab.ask()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": ["cost"]}, "2 to 5"),
        ({"objectives": ["a", "b"], "target": 0}, "takes no target="),
        ({"workers": 2}, "takes no workers="),
        ({"colour": 2}, "Unknown option 'colour'"),
    ],
)
def test_options_that_cannot_work_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Optimizer(SQUARE, key=0, **options)


def test_the_problems_constraints_must_be_told_and_kept_ones_rule_points_out():
    below = LinearConstraint([[1, 1]], ub=0, keep_feasible=True)
    problem = gpso.Problem(lambda x: x @ x, SQUARE, constraints=below, host=True)
    lab = Optimizer(problem, max_evaluations=30, **SWARM)
    with pytest.raises(ValueError, match="has constraints"):
        lab.tell(lab.ask(), 1.0)
    result = drive(lab, problem.evaluate)
    assert result.nfev == 30 and all(row["x[0]"] + row["x[1]"] <= 0 for row in result.log)


def test_a_discrete_space_is_exhausted_with_many_trials_pending():
    lab = Optimizer(gpso.Integer(1, 30), **SWARM)
    result = drive(lab, lambda n: abs(n - 17), pending=30)
    assert sorted(result.log["x"]) == list(range(1, 31))
    assert (result.x, result.status) == (17, Status.EXHAUSTED)


ANOTHER_PROCESS = """
import os, sys
from tests.run.test_optimizer import *
lab = Optimizer(SQUARE, max_evaluations=40, checkpoint=sys.argv[1], **SWARM)
trials = [lab.ask() for _ in range(12)]
for trial in trials[2:]:
    lab.tell(trial, bowl(trial.x))
print([trial.x.tolist() for trial in trials[:2]], flush=True)
os._exit(0)  # It is never closed.
"""


@slow
def test_pending_trials_survive_in_another_process(tmp_path):
    command = [sys.executable, "-c", ANOTHER_PROCESS, tmp_path / "lab.npz"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    with Optimizer(SQUARE, max_evaluations=40, checkpoint=tmp_path / "lab.npz", **SWARM) as lab:
        assert str([trial.x.tolist() for trial in lab.pending]) == printed.strip()
        assert [trial.number for trial in lab.pending] == [1, 2] and lab.result().nfev == 10
        result = drive(lab, bowl)
    assert result.log["call"] == list(range(1, 41)) and result.info == {"x": result.x.tolist()}


@pytest.mark.parametrize(
    "options", [SWARM, pytest.param({"key": 0}, marks=slow)], ids=["DE", "models"]
)
def test_reopening_for_every_trial_changes_no_call(options, tmp_path):
    options = options | {"max_evaluations": 20}
    for _ in range(20):
        with Optimizer(SQUARE, checkpoint=tmp_path / "lab.npz", **options) as lab:
            number = lab.ask().number
        with Optimizer(SQUARE, checkpoint=tmp_path / "lab.npz", **options) as lab:
            lab.tell(number, bowl(lab.pending[0].x))
    assert calls(lab.result()) == calls(drive(Optimizer(SQUARE, **options), bowl))
    assert [path.name for path in tmp_path.iterdir()] == ["lab.npz"]


def test_a_file_in_use_is_refused_until_it_is_closed(tmp_path):
    options = SWARM | {"checkpoint": tmp_path / "lab.npz"}
    with Optimizer(SQUARE, **options) as lab, pytest.raises(ValueError, match="in use"):
        Optimizer(SQUARE, **options)
    with pytest.raises(RuntimeError, match="closed"):
        lab.ask()
    Optimizer(SQUARE, **options).close()
