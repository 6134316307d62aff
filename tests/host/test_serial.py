"""Calls in the caller's own process, and their timeouts."""

import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from gpso_jax.host.replies import CallTimeout
from gpso_jax.host.workers import open_workers
from tests.host import jobs


def call(job, timeout):
    with open_workers(None, None, timeout) as workers:
        return jobs.call(workers, job)


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_call_is_made_on_the_callers_thread(timeout, ctrl_c):
    assert call(threading.current_thread, timeout).value is threading.current_thread()
    assert isinstance(call(jobs.diverge, timeout).error, jobs.Diverged)
    with pytest.raises(KeyboardInterrupt):
        call(ctrl_c, timeout)
    assert signal.getsignal(signal.SIGURG) == signal.SIG_DFL


def through_a_thread(command):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(os.system, command).result()


@pytest.mark.parametrize(
    "run", [lambda command: subprocess.run(command, shell=True), os.system, through_a_thread]
)
def test_a_timeout_kills_the_programs_of_that_call_only(run, tmp_path):
    with subprocess.Popen(["sleep", "600"]) as bystander:
        finished = call(lambda: run(f"sleep 600 & echo $! > {tmp_path}/pids; wait"), 0.4)
        spared = bystander.poll() is None
        bystander.kill()
    assert spared and isinstance(finished.error, CallTimeout) and finished.error.ended
    assert str(finished.error) == "Timed out after 0.4 seconds"
    jobs.assert_all_end(tmp_path / "pids")


def test_clean_up_and_its_programs_are_not_interrupted():
    codes = []

    def job():
        try:
            time.sleep(600)
        finally:
            codes.append(subprocess.run(["sleep", "0.6"]).returncode)

    assert call(job, 0.1).error.ended and codes == [0]


def test_a_swallowed_interruption_is_repeated():
    def job():
        with suppress(BaseException):
            time.sleep(600)
        time.sleep(600)

    assert isinstance(call(job, 0.1).error, CallTimeout)


def test_the_function_keeps_its_own_alarm():
    rings = []

    def job():
        previous = signal.signal(signal.SIGALRM, lambda *_: rings.append("own"))
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.01)
            time.sleep(600)
        finally:
            signal.signal(signal.SIGALRM, previous)

    assert isinstance(call(job, 0.3).error, CallTimeout) and rings == ["own"]


def test_a_call_that_runs_on_is_reported_as_not_ended():
    release = threading.Event()

    def leave_a_thread():
        threading.Thread(target=release.wait).start()
        release.wait()

    try:
        assert not call(leave_a_thread, 0.2).error.ended
        with ThreadPoolExecutor(1) as elsewhere:
            assert not elsewhere.submit(call, release.wait, 0.1).result().error.ended
    finally:
        release.set()
