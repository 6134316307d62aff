"""A host function's calls: none twice, all counted, logged, kept by checkpoints, and timed out."""

import collections
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import gpso_jax as gpso
from gpso_jax import Evaluation, Integer, Real, Status
from gpso_jax.host import trials
from tests import simulators

PLAIN = {"algorithm": gpso.PSO(), "population": 8, "key": 0, "host": True}
SQUARE = Real(-5, 5, shape=2)


class Counted:
    def __init__(self, function=lambda x: np.sum((x - 7.2) ** 2)):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(tuple(np.ravel(x)))
        return self.function(x)

    def all_differ(self, result):
        return result.nfev == len(self.points) == len(set(self.points))


@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=pytest.mark.slow), PLAIN | {"max_evaluations": 12}]
)
def test_twelve_points_take_twelve_calls(options):
    function = Counted()
    result = gpso.minimize(function, Integer(1, 12), **{"host": True, "key": 0} | options)
    assert (result.x, result.nfev, result.status) == (7, 12, Status.EXHAUSTED)
    assert function.all_differ(result) and result.success and "exhausted" in result.message


def test_the_budget_is_used_up_though_points_repeat_or_are_ruled_out():
    function = Counted(lambda x: np.sum((x - [7, 0.3]) ** 2))
    guard = LinearConstraint([[1, 1]], ub=0, keep_feasible=True)
    result = gpso.minimize(function, SQUARE, constraints=guard, max_evaluations=203, **PLAIN)
    assert (result.nfev, result.status) == (203, Status.MAX_EVALUATIONS)
    assert function.all_differ(result) and result.nit > 203 // 8
    assert max(map(sum, function.points)) <= 0 and len(result.log) == 203


def test_a_search_that_only_repeats_itself_ends():
    function = Counted()  # The swarm gathers in a corner.
    result = gpso.minimize(function, SQUARE, max_evaluations=10**9, **PLAIN)
    assert result.status == Status.STALLED and function.all_differ(result)
    assert result.success and (result.x == 5).all()


def test_steps_and_batches_repeat_no_point():
    function = Counted()
    state = gpso.init(gpso.Problem(function, SQUARE, host=True), gpso.PSO(), key=0, population=8)
    for _ in range(30):
        state = gpso.step(state)
    assert function.all_differ(state.result()) and len(state.result().log) < 240
    rows = []

    def batched(xs):
        rows.extend(map(tuple, xs))
        return Evaluation(((xs - 7.2) ** 2).sum(1), info={"twice": 2 * xs})

    result = gpso.minimize(batched, SQUARE, vectorized=True, batch_size=3, iterations=29, **PLAIN)
    assert rows == function.points and (result.info["twice"] == 2 * result.x).all()


def design(v):
    if v["size"] > 4:
        raise ArithmeticError(f"no solution\nat {v['size']}")
    return Evaluation(
        v["size"] + len(v["metal"]), [1 - v["size"], -3], info={"of": v, "a": np.ones(2)}
    )


def test_the_log_the_constraints_and_the_info(tmp_path):
    space = {"size": Real(0, 5, step=0.001), "metal": gpso.Choice(["tin", "steel"])}
    options = PLAIN | {"on_error": "skip", "iterations": 20, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(UserWarning, match="ArithmeticError") as caught:
        result = gpso.minimize(design, space, **options)
    assert len(caught) == 1 and result.failures > 1 and "in design" in str(caught[0].message)
    assert result.info["of"] == result.x and result.eq.shape == (0,)
    assert result.ineq.tolist() == [1 - result.x["size"], -3]
    assert result.log["call"] == list(range(1, result.nfev + 1))
    for row in result.log:
        if row["size"] > 4:
            assert row["failure"].startswith("ArithmeticError: no solution at")
        else:
            assert row["fun"] == row["size"] + len(row["metal"]) and row["failure"] is None
            assert row["ineq[0]"] == 1 - row["size"]
        assert row["feasible"] == (1 <= row["size"] <= 4) and row["seconds"] > 0
    again = gpso.minimize(design, space, **options)
    assert list(again.log) == list(result.log) == list(pickle.loads(pickle.dumps(result)).log)
    assert again.info["of"] == result.x and again.info["a"].tolist() == [1, 1]
    assert os.listdir(tmp_path) == ["run.npz"]


def test_a_traced_function_has_info_and_constraints_too():
    @jax.jit
    def model(x):
        return Evaluation((x**2).sum(), 1 - x[0], x[1] - x[1], info={"sum": x.sum()})

    value, _, _ = answer = model(jnp.ones(2))
    assert value == 2 == answer.info["sum"] == answer._replace(value=0).info["sum"]
    result = gpso.minimize(model, SQUARE, **PLAIN | {"host": False}, max_evaluations=80)
    assert result.info["sum"] == result.x.sum() and result.nfev == 73 and result.log is None
    assert (result.ineq.tolist(), result.eq.tolist()) == ([1 - result.x[0]], [0])


def test_plain_numbers_and_other_answers_mix_in_one_batch():
    def mixed(x):
        kind = int(abs(x[0]) * 1000) % 4
        if kind == 0:
            raise OSError("no licence")
        return [None, float, np.float32, Evaluation][kind](float(x[1]))

    function = Counted(mixed)
    with pytest.warns(UserWarning, match="no licence"):
        result = gpso.minimize(function, SQUARE, max_evaluations=80, on_error="skip", **PLAIN)
    log = result.log
    assert (
        function.all_differ(result)
        and list(zip(log["x[0]"], log["x[1]"], strict=True)) == function.points
    )
    for (first, second), row in zip(function.points, log, strict=True):
        failed = int(abs(first) * 1000) % 4 == 0
        assert (row["failure"] is not None) == failed and row["seconds"] > 0
        assert failed or row["fun"] == pytest.approx(second)


def test_the_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(trials, "MOST_BYTES", 50_000)
    result = gpso.minimize(lambda x: (x**2).sum(), SQUARE, max_evaluations=200, **PLAIN)
    assert 10 < len(result.log) < 50_000 / 200 / 2 and result.log["call"][-1] == 200


def test_a_step_takes_multiples_from_low():
    function = Counted(lambda x: abs(x - 0.42))
    options = PLAIN | {"max_evaluations": 99}
    result = gpso.minimize(function, Real(0.1, 0.7, step=0.1), x0=0.3, **options)
    assert sorted(function.points) == [(k / 10,) for k in range(1, 8)]
    assert (function.points[0], result.x, result.status) == ((0.3,), 0.4, Status.EXHAUSTED)
    space = Real(-1, 1.2, shape=2, step=[0.25, 0.5])
    traced = gpso.minimize(
        lambda x: ((x - np.array([0.3, 9])) ** 2).sum(), space, **options | {"host": False}
    )
    assert traced.x.tolist() == [0.25, 1]
    for bad in ({"step": 0}, {"step": 1, "log": True}):
        with pytest.raises(ValueError, match="step"):
            gpso.Problem(abs, Real(1, 2, **bad))
    with pytest.raises(ValueError, match="not one of its steps"):
        gpso.minimize(abs, Real(0, 1, step=0.25), x0=0.3, **options)


def test_a_checkpoint_keeps_the_calls_of_a_step_that_was_cut_off(tmp_path):
    def bowl(x):
        if len(function.points) in (4, 31) and function.breaks:
            raise KeyboardInterrupt if len(function.points) == 4 else OSError
        return (x**2).sum()

    function = Counted(bowl)
    function.breaks, options = True, PLAIN | {"checkpoint": tmp_path / "run.npz"}
    for error in (gpso.Interrupted, OSError):
        with pytest.raises(error):
            gpso.minimize(function, SQUARE, max_evaluations=100, **options)
    resumed = gpso.minimize(function, SQUARE, max_evaluations=100, **options)
    assert len(function.points) == 102 and len(set(function.points)) == resumed.nfev == 100
    whole = gpso.minimize(lambda x: (x**2).sum(), SQUARE, max_evaluations=100, **PLAIN)
    assert (resumed.history == whole.history).all() and resumed.log["fun"] == whole.log["fun"]
    assert gpso.minimize(function, SQUARE, max_evaluations=100, **options).fun == whole.fun
    assert gpso.minimize(function, SQUARE, max_evaluations=150, **options).nfev == 150
    assert len(function.points) == 152


KILLED = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
import gpso_jax as gpso
from tests.simulators import slow

with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
    result = gpso.minimize(
        slow, gpso.Real(-5, 5), args=sys.argv[1] + "/calls", host=True, algorithm=gpso.DE(), key=0,
        population=30, max_evaluations=120, executor=pool, checkpoint=sys.argv[1] + "/run.npz",
    )
print(result.nfev)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="It kills a group of processes.")
def test_a_killed_run_repeats_only_the_calls_under_way(tmp_path):
    def calls():
        return (tmp_path / "calls").read_text().split() if (tmp_path / "calls").exists() else []

    command, root = [sys.executable, "-c", KILLED, str(tmp_path)], Path(__file__).parents[2]
    for moment in np.random.default_rng(0).integers([5, 50], [30, 110]):
        process = subprocess.Popen(command, cwd=root, process_group=0)
        while len(calls()) < moment and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL
    assert subprocess.check_output(command, cwd=root).split() == [b"120"]
    counts = collections.Counter(calls())
    # Each of the 2 workers had a call under way, and perhaps an answer on its way, at both kills.
    assert len(counts) == 120 and counts.total() <= 120 + 8


def timed(function, **options):
    limits = {"population": 4, "iterations": 0, "x0": [-1.0, 1.0, 2.0, 3.0], "timeout": 0.3}
    result = gpso.minimize(function, Real(-5, 5), **PLAIN | limits | options)
    assert (result.x, result.nfev, result.failures) == (1, 4, 1)
    assert result.log["failure"][0] == "Timed out after 0.3 seconds"


def test_a_timeout_ends_python_code():
    def stubborn(x):
        while x < 0:
            try:  # noqa: SIM105
                time.sleep(600)
            except Exception:
                pass
        return x

    before = signal.getsignal(signal.SIGALRM)
    with pytest.warns(UserWarning, match="Timed out"):
        timed(stubborn)
    assert signal.getsignal(signal.SIGALRM) == before


def test_a_thread_cannot_be_ended_and_the_run_says_so():
    released = threading.Event()
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="could not be ended"):
        timed(lambda x: released.wait(600) if x < 0 else x, executor=pool)
    released.set()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="The call is made in a fork of the worker.")
def test_a_process_pool_kills_compiled_code_and_lives_on(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.warns(UserWarning, match="Timed out"):
            timed(simulators.hanging, executor=pool, args=tmp_path / "pid")
        with pytest.raises(ProcessLookupError):
            os.kill(int((tmp_path / "pid").read_text()), 0)
        with pytest.raises(simulators.Diverged):
            timed(simulators.fragile, executor=pool)


def test_a_bad_timeout_is_refused():
    for options in ({"timeout": 1}, {"timeout": 0, "host": True}, {"timeout": "1", "host": True}):
        with pytest.raises(ValueError, match="timeout"):
            gpso.Problem(abs, Real(0, 1), **options)
