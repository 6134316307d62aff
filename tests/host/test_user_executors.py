"""Calls on a user's threads, processes and Dask cluster."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import uuid
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from gpso_jax.host.workers import CallTimeout, WorkerDied, open_workers
from tests.host import jobs


def process_pool():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def occupy(workers):
    """Start a call that lasts until the returned event is set."""
    started, release = threading.Event(), threading.Event()
    workers.submit("running", lambda: started.set() or release.wait(jobs.PATIENCE))
    assert started.wait(jobs.PATIENCE)
    return release


def test_cancel_withdraws_only_what_has_not_started():
    with ThreadPoolExecutor(1) as pool:
        with open_workers(pool, None, None) as workers:
            release = occupy(workers)
            workers.submit("second", int)
            workers.submit("third", int)
            assert (workers.wait(0.01), workers.running, workers.capacity) == ([], 3, None)
            assert workers.cancel() == ["second", "third"]
            release.set()
            assert list(jobs.drain(workers)) == ["running"] and workers.wait() == []
        assert pool.submit(int).result() == 0


@pytest.mark.parametrize("message", ["cancelled a call", "after shutdown"])
def test_a_shutdown_is_raised_after_the_finished_calls(message):
    with ThreadPoolExecutor(1) as pool, open_workers(pool, None, None) as workers:
        release = occupy(workers)
        if message == "cancelled a call":
            workers.submit("queued", int)
        pool.shutdown(wait=False, cancel_futures=True)
        release.set()
        pool.shutdown()
        workers.submit("late", int)
        assert [call.ticket for call in workers.wait()] == ["running"]
        with pytest.raises(RuntimeError, match=message):
            workers.wait()
        assert workers.running == 0


def test_an_overdue_thread_is_not_ended_and_frees_its_place():
    with ThreadPoolExecutor(1) as pool, open_workers(pool, None, 0.3) as workers:
        release = occupy(workers)
        workers.submit("next", int)
        finished = jobs.drain(workers)
        release.set()
    assert not finished["running"].error.ended and finished["next"].value == 0


def test_a_process_pool_outlives_a_timeout_and_a_crash(tmp_path):
    with process_pool() as pool, open_workers(pool, None, 0.7) as workers:
        error = jobs.call(workers, partial(jobs.hang, tmp_path / "pids")).error
        assert isinstance(error, CallTimeout) and error.ended
        jobs.assert_all_end(tmp_path / "pids")
        assert isinstance(jobs.call(workers, partial(os._exit, 1)).error, WorkerDied)
        assert isinstance(jobs.call(workers, jobs.diverge).error, jobs.Diverged)
        helper = jobs.call(workers, os.getpid).value
        assert jobs.call(workers, os.getpid).value == helper
    assert not jobs.is_alive(helper)


def test_a_broken_pool_blames_only_the_calls_under_way():
    with process_pool() as pool, open_workers(pool, 1, None) as workers:
        assert isinstance(jobs.call(workers, jobs.diverge).error, jobs.Diverged)
        workers.submit("fatal", partial(os._exit, 1))
        workers.submit("queued", int)
        [fatal] = workers.wait()
        assert fatal.ticket == "fatal" and isinstance(fatal.error, WorkerDied)
        with pytest.raises(BrokenExecutor):
            workers.wait()


INITIALIZED = """
import multiprocessing, threading
from concurrent.futures import ProcessPoolExecutor
from gpso_jax.host.workers import open_workers

SCALE, LOCK = 1, threading.Lock()

def initialize():
    global SCALE
    SCALE = 2

def plain():
    return SCALE

def unpicklable():
    with LOCK:
        return SCALE

if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initialize) as pool:
        with open_workers(pool, None, 60) as workers:
            for job in (plain, unpicklable):
                workers.submit(0, job)
                print(workers.wait()[0].value)
"""


def test_a_scripts_globals_are_as_the_pools_initializer_left_them(tmp_path):
    (tmp_path / "script.py").write_text(INITIALIZED)
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, tmp_path / "script.py"]
    assert subprocess.check_output(command, env=env, timeout=jobs.PATIENCE).split() == [b"2", b"2"]


@pytest.mark.slow
def test_dask_neither_merges_nor_loses_calls(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 1},
    )

    def victim():
        jobs.announce(tmp_path / "pid", os.getpid())
        return jobs.pid_after(tmp_path / "killed")

    with cluster, distributed.Client(cluster) as client:
        with open_workers(client.get_executor(), None, None) as workers:
            for ticket in range(4):
                workers.submit(ticket, uuid.uuid4)
            assert len({call.value for call in jobs.drain(workers).values()}) == 4
        with open_workers(client, None, jobs.PATIENCE) as workers:
            assert workers.capacity == 2
            assert isinstance(jobs.call(workers, jobs.diverge).error, jobs.Diverged)
            workers.submit("victim", victim)
            jobs.until((tmp_path / "pid").exists)
            pid = int((tmp_path / "pid").read_text())
            os.kill(pid, signal.SIGKILL)
            (tmp_path / "killed").touch()
            assert workers.cancel() == []
            assert jobs.drain(workers)["victim"].value not in (None, pid)
            assert isinstance(jobs.call(workers, partial(os._exit, 1)).error, WorkerDied)
            workers.submit("abandoned", partial(jobs.pid_after, tmp_path / "never"))
            client.close()
            with pytest.raises(Exception, match="could not make a call"):
                workers.wait(jobs.PATIENCE)
            (tmp_path / "never").touch()
