"""Host functions spread over threads, processes and a Dask cluster on loopback."""

import itertools
import multiprocessing
import os
import signal
import threading
import uuid
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import gpso_jax as gpso
from tests import simulators
from tests.host import jobs


def minimize(function, **options):
    settings = {"host": True, "algorithm": gpso.GPSO(), "key": 0, "iterations": 4}
    return gpso.minimize(function, gpso.Real(-5, 5), **settings | options)


def process_pool(workers=2):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.fixture
def pool():
    with process_pool() as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 1},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def dask_executor(client):
    return client.get_executor()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pool", "dask_executor"])
def test_workers_give_the_result_of_one_process(kind, request, tmp_path):
    executor = request.getfixturevalue(kind)
    spread = minimize(simulators.logged, args=tmp_path, on_error="skip", executor=executor)
    with pytest.raises(simulators.Diverged, match="no solution at -"):
        minimize(simulators.fragile, executor=executor)
    alone = minimize(simulators.fragile, on_error="skip")
    np.testing.assert_array_equal(spread.history, alone.history)
    assert (spread.x, spread.nfev, spread.failures) == (alone.x, alone.nfev, alone.failures)
    logs = {int(log.name): log.read_text().split() for log in tmp_path.iterdir()}
    assert os.getpid() not in logs
    points = [point for log in logs.values() for point in log]
    assert len(set(points)) == len(points) == spread.nfev


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["client", "dask_executor"])
def test_a_cluster_goes_on_beside_a_slow_call_and_after_a_kill(kind, request, tmp_path):
    def simulate(x):
        (tmp_path / f"{uuid.uuid4()}.call").touch()
        if x == 1 and not (tmp_path / "killed").exists():
            jobs.until(lambda: len(list(tmp_path.glob("*.call"))) > 4)
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return abs(x - 1)

    request.getfixturevalue("client").wait_for_workers(2, jobs.PATIENCE)
    options = {"executor": request.getfixturevalue(kind), "workers": 6, "population": 4}
    result = minimize(simulate, x0=1.0, iterations=None, max_evaluations=30, **options)
    assert (result.x, result.nfev, result.failures) == (1, 30, 0) and (tmp_path / "killed").exists()
    assert result.log["fun"] == [abs(x - 1) for x in result.log["x"]]


@pytest.mark.slow
def test_a_point_that_kills_every_worker_of_a_cluster_is_a_failure(client):
    options = {"executor": client, "workers": 1, "population": 4, "iterations": 0}
    with pytest.warns(UserWarning, match=r"The point was 1\.0"):
        result = minimize(
            lambda x: os._exit(1) if x == 1 else x, x0=1.0, on_error="skip", **options
        )
    assert (result.nfev, result.failures) == (4, 1)


@pytest.mark.core
def test_the_calls_of_a_step_run_at_the_same_time():
    together, calls = threading.Barrier(4, timeout=120), itertools.count()

    def meet(x):
        if next(calls) < 4:
            together.wait()
        return abs(x)

    with ThreadPoolExecutor(4) as executor:
        assert minimize(meet, executor=executor).fun == minimize(abs).fun


def test_a_broken_pool_ends_the_run():
    with process_pool(1) as executor, pytest.raises(BrokenExecutor, match="A worker died"):
        minimize(simulators.fatal, on_error="skip", executor=executor)
