"""Calls on a user's threads and processes."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

from gpso_jax.host.replies import CallTimeout, WorkerDied
from gpso_jax.host.workers import open_workers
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
            assert (workers.wait(block=False), workers.running, workers.capacity) == ([], 3, None)
            workers.cancel()
            release.set()
            troubles = {ticket: reply.trouble for ticket, reply in jobs.drain(workers).items()}
            assert troubles == {"running": False, "second": True, "third": True}
        assert pool.submit(int).result() == 0


def test_a_shutdown_is_a_trouble_for_the_calls_that_it_prevents():
    with ThreadPoolExecutor(1) as pool, open_workers(pool, None, None) as workers:
        release = occupy(workers)
        workers.submit("queued", int)
        pool.shutdown(wait=False, cancel_futures=True)
        release.set()
        workers.submit("late", int)
        replies = jobs.drain(workers)
    assert replies["running"].value and replies["queued"].trouble and replies["late"].trouble
    assert "cancelled a call" in str(replies["queued"].error)
    assert "after shutdown" in str(replies["late"].error)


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
        replies = jobs.drain(workers)
    assert isinstance(replies["fatal"].error, WorkerDied) and not replies["fatal"].trouble
    assert isinstance(replies["queued"].error, BrokenExecutor) and replies["queued"].trouble


INITIALIZED = """
import multiprocessing, os, threading, time
from concurrent.futures import ProcessPoolExecutor
import numpy
from gpso_jax.host.workers import open_workers
from tests.host import jobs

LOCK = threading.Lock()

def initialize(with_thread):
    jobs.worker = os.getpid()
    if with_thread:
        threading.Thread(target=time.sleep, args=[600], daemon=True).start()

def place():
    with LOCK:
        return "worker" if jobs.worker == os.getpid() else "fork"

def hang():
    time.sleep(600)

if __name__ == "__main__":
    spawn = multiprocessing.get_context("spawn")
    for with_thread in (False, True):
        with ProcessPoolExecutor(1, spawn, initialize, [with_thread]) as pool:
            with open_workers(pool, None, 0.5) as workers:
                print(jobs.call(workers, hang).error.ended, jobs.call(workers, place).value)
"""


def test_a_timed_call_has_what_the_initializer_set_and_no_threads_are_forked(tmp_path):
    (tmp_path / "script.py").write_text(INITIALIZED)
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, tmp_path / "script.py"]
    ran = subprocess.run(command, env=env, timeout=jobs.PATIENCE, capture_output=True, text=True)
    assert ran.stdout.split() == ["True", "fork", "True", "worker"]
    assert ran.stderr.count("cannot fork") == 1
