"""Host functions spread over threads, processes and a Dask cluster on loopback."""

import contextlib
import itertools
import multiprocessing
import os
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import gpso_jax as gpso
from tests import simulators


def minimize(function, **options):
    settings = {"host": True, "algorithm": gpso.GPSO(), "key": 0, "iterations": 4}
    return gpso.minimize(function, gpso.Real(-5, 5), **settings | options)


def process_pool(workers=2):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@contextlib.contextmanager
def dask_cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor()


@pytest.mark.slow
@pytest.mark.parametrize("start", [process_pool, dask_cluster])
def test_workers_give_the_result_of_one_process(start, tmp_path):
    with start() as executor:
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


@pytest.mark.core
def test_the_calls_of_a_step_run_at_the_same_time():
    together, calls = threading.Barrier(4, timeout=120), itertools.count()

    def meet(x):
        if next(calls) < 4:
            together.wait()
        return abs(x)

    with ThreadPoolExecutor(4) as executor:
        assert minimize(meet, executor=executor).fun == minimize(abs).fun


def test_a_dead_worker_is_not_skipped():
    with process_pool(1) as executor, pytest.raises(BrokenExecutor, match="A worker died"):
        minimize(simulators.fatal, on_error="skip", executor=executor)
