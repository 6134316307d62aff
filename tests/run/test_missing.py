"""Points without a value, in every spelling, and calls that are cut off."""

import math
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import gpso_jax as gpso
from gpso_jax import Evaluation, Real

LINE, PSO = Real(-5, 5), gpso.PSO()
OPTIONS = {"host": True, "algorithm": PSO, "key": 0, "iterations": 40}
MISSING = [math.nan, None, pd.NA, pd.NaT, np.ma.masked, Decimal("NaN"), np.ma.masked_all(1)]


@pytest.mark.parametrize("missing", MISSING, ids=repr)
@pytest.mark.parametrize(
    "spell",
    [
        lambda m: m,
        lambda m: Evaluation(m),
        lambda m: Evaluation(m, [-1, -1]),
        lambda m: Evaluation(-9, m),
        lambda m: Evaluation(-9, [-1, m]),
    ],
)
def test_a_missing_value_ranks_last(missing, spell):
    def simulate(x):
        return spell(missing) if x < 0 else Evaluation((x - 1) ** 2, ineq=[2 - x, -1])

    result = gpso.minimize(simulate, LINE, x0=-1, **OPTIONS)
    assert result.success and result.x == pytest.approx(2, abs=0.01) and not result.failures


def test_missing_values_in_a_batch_and_in_a_constraint_function():
    for options in (
        {"fun": lambda x: (np.ma.sqrt(x) - 1) ** 2, "vectorized": True},
        {"fun": lambda x: (np.emath.sqrt(x) - 1) ** 2, "vectorized": True},
        {"fun": lambda x: pd.Series(abs(x - 1), dtype="Float64").mask(x < 0), "vectorized": True},
        {"fun": lambda x: x, "ineq": lambda x: None if x < 0 else [1 - x, -1]},
    ):
        assert gpso.minimize(space=LINE, **options, **OPTIONS).x == pytest.approx(1, abs=0.01)


def test_the_first_steps_may_have_no_value_at_all(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        return Evaluation(-9, math.nan) if len(calls) < 100 else Evaluation(x, [1 - x, -1], 0)

    options = OPTIONS | {"checkpoint": tmp_path / "run.npz"}
    assert not gpso.minimize(simulate, LINE, callback=lambda _: True, **options).success
    assert gpso.minimize(simulate, LINE, **options).x == pytest.approx(1, abs=0.01)


def test_a_complex_value_is_a_failure():
    def root(x):
        return (x**0.5 - 1) ** 2

    result = gpso.minimize(root, LINE, on_error="skip", **OPTIONS)
    assert result.x == pytest.approx(1, abs=0.01) and result.failures
    with pytest.raises(ValueError, match='on_error="skip"'):
        gpso.minimize(root, LINE, **OPTIONS)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "told",
    [
        lambda xs: Evaluation(xs, [1 - x for x in xs]),
        lambda xs: Evaluation(np.array(xs)[None], [[1 - x, -1] for x in xs]),
        lambda xs: Evaluation(xs, [np.array([1 - x, -1]) for x in xs]),
        lambda xs: Evaluation(xs, [[1 - x for x in xs], [-1] * len(xs)]),
        lambda xs: Evaluation(pd.Series(xs), pd.DataFrame({"g": 1 - np.array(xs), "h": -1})),
        lambda xs: Evaluation(xs, [None if x < 0 else 1 - x for x in xs]),
        lambda xs: (None if x < 0 else Evaluation(x, [1 - x, -1]) for x in xs),
    ],
)
def test_tell_takes_plain_forms(told, host):
    state = gpso.init(LINE, PSO, key=0, iterations=40, host=host)
    state = gpso.tell(state, [None] * 40)
    for _ in range(40):
        state = gpso.tell(state, told(gpso.ask(state).tolist()))
    assert state.result().success and state.result().x == pytest.approx(1, abs=0.01)


def test_tell_does_not_pass_over_the_problems_constraints():
    state = gpso.init(LINE, PSO, key=0, ineq=lambda x: 1 - x)
    with pytest.raises(ValueError, match="has constraints"):
        gpso.tell(state, gpso.ask(state))


@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
def test_ctrl_c_keeps_the_calls_that_returned_behind_a_slow_one(ctrl_c):
    values, release = [], threading.Event()

    def simulate(x):
        if x == 5:
            release.wait(120)
        else:
            values.append(abs(x))
        return abs(x)

    class Pool(ThreadPoolExecutor):
        def submit(self, job):
            future = super().submit(job)
            submitted.append(future)
            if len(submitted) == 40:  # The one free worker takes this after all the others.
                super().submit(signal.pthread_kill, threading.main_thread().ident, signal.SIGINT)
            return future

    submitted = []
    with Pool(2) as executor:
        with pytest.raises(gpso.Interrupted) as caught:
            gpso.minimize(simulate, LINE, x0=5, executor=executor, **OPTIONS)
        release.set()
    assert (caught.value.result.nfev, caught.value.result.fun) == (39, min(values))
