"""Stopping and watching a run, and the checks of `solve`'s arguments."""

import itertools
import pickle
import types

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Status
from tests.cases import ALGORITHMS, assert_best_of, evaluated, solve

either = pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
CASE = "extra data"


@pytest.mark.core
@either
def test_a_target_stops_the_work_at_the_first_feasible_value_that_meets_it(algorithm):
    whole = solve(CASE, algorithm)
    early = solve(CASE, algorithm, target=1.001)
    assert_best_of(early, *evaluated())
    assert early.status == Status.TARGET
    assert early.nit == np.argmax(whole.history <= 1.001) + 1
    np.testing.assert_array_equal(early.history, whole.history[: early.nit])
    # Only infeasible points are below 0.5.
    assert solve(CASE, algorithm, target=0.5).status == Status.ITERATIONS


@either
def test_patience_counts_from_the_last_improvement(precision, algorithm):
    best = itertools.chain([5, 5, 5], itertools.repeat(4))
    result = gpso.minimize(
        lambda x: np.full(len(x), next(best)),
        gpso.Real(0, 1),
        host=True,
        vectorized=True,
        algorithm=algorithm,
        key=0,
        patience=10,
    )
    assert result.status == Status.PATIENCE
    assert result.history.tolist() == [5, 5, 4] + [4] * 10


@either
def test_patience_stops_a_compiled_run(algorithm):
    result = solve(CASE, algorithm, iterations=10**12, patience=7)
    assert_best_of(result, *evaluated())
    assert result.status == Status.PATIENCE
    assert result.nit >= 7 and (result.history[-8:] == result.fun).all()
    assert result.nit <= 8 or result.history[-9] > result.fun


@pytest.mark.core
@either
def test_a_callback_watches_without_changing_the_run(algorithm):
    seen = []
    watched = solve(CASE, algorithm, iterations=50, callback=seen.append, callback_every=7)
    plain = solve(CASE, algorithm, iterations=50)
    np.testing.assert_array_equal(watched.history, plain.history)
    assert [result.nit for result in seen] == list(range(7, 50, 7))
    for result in seen:
        assert result.status == Status.RUNNING and result.fun == plain.history[result.nit - 1]
        np.testing.assert_array_equal(result.history, plain.history[: result.nit])


@either
@pytest.mark.parametrize(
    "callback", [lambda result: result.nit == 3, lambda result: result.nit == 3 and next(iter(()))]
)
def test_a_callback_stops_by_true_or_stop_iteration(algorithm, callback):
    result = solve(CASE, algorithm, callback=callback)
    assert (result.status, result.nit) == (Status.CALLBACK, 3)
    assert_best_of(result, *evaluated())


def test_an_error_in_a_callback_is_the_users_own():
    with pytest.raises(ZeroDivisionError):
        solve(CASE, gpso.GPSO(), callback=lambda result: 1 / 0)


def test_the_time_limit_ends_a_run(monkeypatch):
    """The clock is a fake, on which every iteration takes a second."""
    now = [0.0]
    clock = types.SimpleNamespace(monotonic=lambda: now[0])
    for module in ("options", "compiled"):
        monkeypatch.setattr(f"gpso_jax.run.{module}.time", clock)
    result = solve(CASE, gpso.GPSO(), time_limit=4.5, callback=lambda r: now.__setitem__(0, r.nit))
    assert (result.status, result.nit) == (Status.TIME_LIMIT, 5)


@either
def test_no_time_at_all_still_evaluates_the_starting_points(algorithm):
    result = solve(CASE, algorithm, time_limit=0)
    assert (result.status, result.nit) == (Status.TIME_LIMIT, 0)
    assert_best_of(result, *evaluated())


@pytest.mark.slow
def test_a_long_history_is_whole():
    result = solve(CASE, gpso.GPSO(), population=4, iterations=2500)
    answer = evaluated()[1]
    values = np.where(answer.ineq <= 1e-6, answer.value, np.inf).reshape(-1, 4).min(1)
    np.testing.assert_array_equal(result.history, np.minimum.accumulate(values)[1:])


@pytest.mark.core
def test_progress_is_shown_only_on_request(capsys):
    solve(CASE, gpso.GPSO())
    assert tuple(capsys.readouterr()) == ("", "")
    result = solve(CASE, gpso.GPSO(), progress=True)
    out, err = capsys.readouterr()
    assert not out and "100/100" in err and f"best {result.fun:.8g}" in err
    solve("infeasible", gpso.GPSO(), progress=True)
    assert "violation 1" in capsys.readouterr().err


@pytest.mark.core
@either
def test_ctrl_c_leaves_the_best_point_within_reach(algorithm, ctrl_c):
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(CASE, algorithm, callback=lambda result: result.nit == 9 and ctrl_c())
    result = caught.value.result
    assert (result.status, result.nit) == (Status.INTERRUPTED, 9)
    assert_best_of(result, *evaluated())
    assert pickle.loads(pickle.dumps(caught.value)).result.fun == result.fun


@either
@pytest.mark.parametrize("calls", [0, 3, 100])
def test_ctrl_c_in_a_simulator_keeps_every_finished_call(algorithm, calls, ctrl_c):
    values = []

    def simulate(x):
        if len(values) == calls:
            ctrl_c()
        values.append(-float(len(values)))  # Each call is the best so far.
        return values[-1]

    with pytest.raises(gpso.Interrupted) as caught:
        gpso.minimize(simulate, gpso.Real(0, 1), host=True, algorithm=algorithm, key=0)
    result = caught.value.result
    assert result.nfev == len(values) == calls
    assert result.fun == values[-1] if calls else not result.success


def test_a_result_reads_well_and_is_a_pytree():
    result = solve("mixed", gpso.GPSO())
    lines = [line.strip() for line in repr(result).splitlines()]
    assert lines[1].startswith("x: {'x': 0.") and lines[1].endswith(", 'n': 3, 's': 0.47}")
    assert {"feasible: True", "nfev: 4040", "status: ITERATIONS"} <= set(lines)
    assert "iterations=" in result.message
    assert jax.jit(lambda result: result)(result).message == result.message


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": None}, TypeError, "key must be"),
        ({"key": 0.5}, TypeError, "key must be"),
        ({"key": np.array(0.5)}, TypeError, "key must be"),
        ({"key": np.zeros((3, 2), np.uint32)}, TypeError, "one JAX key"),
        ({"algorithm": gpso.GPSO}, TypeError, r"write GPSO\(\)"),
        ({"algorithm": "pso"}, TypeError, "algorithm must be"),
        ({"population": 0}, ValueError, "population"),
        ({"population": 2}, ValueError, "population must be at least 3"),
        ({"iterations": -1}, ValueError, "iterations"),
        ({"iterations": 2.5}, ValueError, "iterations"),
        ({"max_evaluations": 30, "population": 40}, ValueError, "lower the population"),
        ({"target": np.nan}, ValueError, "target"),
        ({"target": [1, 2]}, ValueError, "target"),
        ({"patience": 0}, ValueError, "patience"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"time_limit": "1h"}, ValueError, "time_limit"),
        ({"callback": 3}, TypeError, "callback"),
        ({"callback_every": 0}, ValueError, "callback_every"),
        ({"executor": object()}, ValueError, "needs host=True"),
        ({"executor": 4, "host": True}, TypeError, "Executor"),
        ({"checkpoint": True}, TypeError, "checkpoint must be"),
        ({"maxiter": 5}, TypeError, "Use iterations="),
        ({"maximize": True}, TypeError, r"Call maximize\("),
        ({"colour": 5}, TypeError, "Unknown option 'colour'"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        gpso.minimize(abs, gpso.Real(0, 1), **{"key": 0, "algorithm": gpso.GPSO()} | options)


def test_the_key_is_required():
    with pytest.raises(TypeError, match="key= is required"):
        gpso.minimize(abs, gpso.Real(0, 1))
