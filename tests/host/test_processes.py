"""Calls in processes of our own."""

import os
import signal
import sys
import threading
import time
from functools import partial

import pytest

from gpso_jax.host.replies import CallTimeout, WorkerDied
from gpso_jax.host.workers import open_workers
from tests.host import jobs


@pytest.fixture(scope="module")
def worker():
    with open_workers(None, 1, None) as workers:
        yield workers


def test_a_worker_loads_nothing_heavy(worker):
    assert jobs.call(worker, lambda: {"jax", "numpy"} & set(sys.modules)).value == set()


def test_a_function_keeps_its_state_from_call_to_call(worker):
    seen = []

    def remember(x):
        seen.append(x)
        return seen

    assert [jobs.call(worker, partial(remember, x)).value for x in (1, 2)] == [[1], [1, 2]]


def test_an_exception_keeps_its_type_and_traceback(worker):
    error = jobs.call(worker, jobs.diverge).error
    assert (type(error), str(error), error.step) == (jobs.Diverged, "residual 1.5 at step 7", 7)
    assert "in diverge" in error.__notes__[0]
    assert type(jobs.call(worker, partial(open, "")).error) is FileNotFoundError


def test_a_dead_worker_fails_one_call_and_is_replaced(worker):
    error = jobs.call(worker, partial(os._exit, 139)).error
    assert isinstance(error, WorkerDied) and "139" in str(error)
    idle = jobs.call(worker, os.getpid).value
    os.kill(idle, signal.SIGKILL)
    jobs.until(lambda: not jobs.is_alive(idle))
    assert jobs.call(worker, os.getpid).value not in (None, idle)


class Loads:
    """A job whose unpickling calls a function."""

    def __init__(self, function, *args):
        self.recipe = function, args

    def __reduce__(self):
        return self.recipe

    def __call__(self):
        raise AssertionError


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (partial(id, threading.Lock()), "cannot pickle"),
        (lambda: threading.Lock(), "cannot pickle"),
        (Loads(__import__, "absent_module"), "absent_module"),
        (Loads(os._exit, 3), "import the function, with exit code 3"),
    ],
    ids=["job", "answer", "import", "crash"],
)
def test_what_cannot_be_sent_is_no_fault_of_the_call(worker, job, message):
    reply = jobs.call(worker, job)
    assert reply.trouble and message in str(reply.error)


def test_imports_and_the_queue_do_not_count_toward_the_timeout():
    with open_workers(None, 1, 0.5) as workers:
        workers.submit("slow to load", partial(str, Loads(time.sleep, 0.7)))
        workers.submit("queued", int)
        finished = jobs.drain(workers)
    assert [call.value for call in finished.values()] == ["None", 0]
    assert all(call.seconds < 0.5 for call in finished.values())


def test_a_timeout_kills_the_call_and_its_programs_and_no_other(tmp_path):
    with open_workers(None, 2, 1) as workers:
        workers.submit("hangs", partial(jobs.hang, tmp_path / "pids"))
        jobs.until((tmp_path / "pids").exists)
        workers.submit("beside", os.getpid)
        finished = jobs.drain(workers)
        jobs.assert_all_end(tmp_path / "pids")
        assert isinstance(finished["hangs"].error, CallTimeout) and finished["hangs"].error.ended
        assert jobs.is_alive(finished["beside"].value)
    assert not jobs.is_alive(finished["beside"].value)
