"""However a run on a host function ends, its calls are kept and its result claims no more."""

import stat
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import gpso_jax as gpso
from gpso_jax.storage import checkpoint
from tests import simulators
from tests.host import jobs
from tests.run.test_executors import process_pool
from tests.run.test_workers import FOUR_CALLS, LINE, minimize

pytestmark = pytest.mark.filterwarnings("ignore:(A call failed|.*saved with another value)")


@pytest.mark.parametrize("workers", [None, 4])
def test_an_error_waits_for_the_calls_beside_it(workers, tmp_path):
    together, calls = threading.Barrier(4, timeout=jobs.PATIENCE), []

    def simulate(x):
        calls.append(x)
        if len(calls) <= 4:
            together.wait()
            if x == -1:
                raise OSError("a passing fault")
            time.sleep(0.1)
        return x

    options = FOUR_CALLS | {"checkpoint": tmp_path / "run.npz"}
    with ThreadPoolExecutor(4) as pool, pytest.raises(OSError, match="passing") as caught:
        minimize(simulate, executor=pool, workers=workers, **options)
    assert caught.value.result.log["fun"] == [1, 2, 3]
    assert minimize(simulate, **options).x == -1 and calls[4:] == [-1]


def test_a_pool_that_is_shut_down_ends_the_run():
    def simulate(x):
        if x == 1:
            pool.shutdown(wait=False, cancel_futures=True)
        return x

    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="shut down") as caught:
        minimize(simulate, executor=pool, on_error="skip", **FOUR_CALLS)
    assert caught.value.result.log["fun"] == [-1, 1]


def test_a_broken_pool_names_every_point_that_may_have_broken_it():
    with process_pool(2) as pool, pytest.raises(BrokenExecutor) as caught:
        minimize(simulators.fatal, executor=pool, workers=2, **FOUR_CALLS)
    notes = " ".join(caught.value.__notes__)
    assert "point was -1.0" in notes and "point was 1.0" in notes and "was 2.0" not in notes


def test_a_save_that_fails_leaves_the_result_and_the_journal(tmp_path, monkeypatch):
    def full_disk(*arguments):
        raise OSError("no space left")

    def simulate(x):
        calls.append(x)
        monkeypatch.setattr(checkpoint, "write_archive", full_disk)
        return x

    calls, options = [], FOUR_CALLS | {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises(OSError, match="no space") as caught:
        minimize(simulate, **options)
    monkeypatch.undo()
    assert caught.value.result.log["fun"] == [-1, 1, 2, 3]
    assert minimize(simulate, **options).nfev == len(calls) == 4


def test_a_checkpoint_stays_private_and_serves_one_run_at_a_time(tmp_path):
    def second_run(result):
        with pytest.raises(ValueError, match="in use by another run"):
            minimize(abs, checkpoint=path)
        refusals.append(result.nit)

    path, refusals = tmp_path / "run.npz", []
    minimize(abs, checkpoint=path, iterations=1)
    path.chmod(0o600)
    minimize(abs, checkpoint=path, iterations=2, callback=second_run)
    assert refusals == [2] and stat.S_IMODE(path.stat().st_mode) == 0o600


def test_an_exhausted_space_with_failures_claims_no_optimum():
    options = {"host": True, "key": 0, "algorithm": gpso.DE(), "population": 4, "on_error": "skip"}
    result = gpso.minimize(simulators.fragile, gpso.Integer(-2, 3), **options)
    assert result.status == gpso.Status.EXHAUSTED and "some calls failed" in result.message


def test_a_step_leaves_its_state_as_it_was():
    problem = gpso.Problem(abs, LINE, host=True)
    state = gpso.step(gpso.init(problem, gpso.DE(), key=0, population=4))
    once, again = (gpso.step(state).result() for _ in range(2))
    assert once.nfev == again.nfev == 8 and once.log["x"] == again.log["x"]
    assert len(state.result().log) == 4


@pytest.mark.slow
def test_a_host_front_tries_a_whole_grid_and_reads_objectives_by_name():
    def costs(x):
        return [x @ x, (x - 3) @ (x - 3)]

    grid = gpso.Integer(0, 29, shape=2)
    options = {"host": True, "key": 0, "max_evaluations": 1000, "population": 10}
    front = gpso.pareto(costs, grid, **options)
    assert (front.nfev, front.status) == (900, gpso.Status.EXHAUSTED)
    named = gpso.pareto(
        lambda x: pd.Series(costs(x), ["f1", "f2"])[::-1], grid, names=["f1", "f2"], **options
    )
    np.testing.assert_array_equal(named.fun, front.fun)
    assert named.log["x[0]"] == front.log["x[0]"]
