"""Timeouts for calls that are made in this process, and so cannot be killed."""

import contextvars
import signal
import sys
import threading
import time
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from gpso_jax.host.replies import CallTimeout, Job, Reply, make_call

_SIGNAL_INTERVAL = 0.25
"""The seconds between attempts to interrupt an overdue call."""
_GRACE = 1.0
"""The seconds past its timeout within which a call must be interrupted to count as ended."""
_CLEANUP_LIMIT = 30.0
"""The seconds for which an interrupted call may clean up before it is interrupted again."""


class _Interruption(BaseException):
    """Raised in an overdue call. It is no `Exception`, so the function's handlers let it pass."""


def call_here(job: Job, timeout: float | None) -> Reply:
    """Make a call in this process. If it is overdue, end it as far as this thread allows."""
    if timeout is None:
        return make_call(job)
    if hasattr(signal, "pthread_kill") and threading.current_thread() is threading.main_thread():
        return _call_interruptibly(job, timeout)
    return _call_on_new_thread(job, timeout)


def process_trees(pids: Iterable[int]) -> list[psutil.Process]:
    """These processes and all their descendants, parents first."""
    found = []
    for pid in pids:
        with suppress(psutil.Error):
            root = psutil.Process(pid)
            found += [root, *root.children(recursive=True)]
    return found


def kill_all(processes: Iterable[psutil.Process]) -> None:
    """Kill those of the processes that still exist."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _programs_of(threads: Iterable[threading.Thread]) -> set[int]:
    """The ids of the processes that these threads started.

    Only Linux records the thread. Elsewhere all children count as the main thread's.
    """
    pids: set[int] = set()
    for thread in threads:
        try:
            listed = Path(f"/proc/self/task/{thread.native_id}/children").read_bytes()
            pids.update(map(int, listed.split()))
        except OSError:
            if thread is threading.main_thread():
                pids.update(child.pid for child in psutil.Process().children())
    return pids


def _call_interruptibly(job: Job, timeout: float) -> Reply:
    """On the main thread, a signal's handler kills the call's programs and raises in the call.

    The signal is SIGURG, sent by a thread, which leaves SIGALRM and its timer to the function.
    """
    caller, over = threading.current_thread(), threading.Event()
    other_threads, other_programs = set(threading.enumerate()) - {caller}, _programs_of([caller])
    interrupted_at: float | None = None
    calling = True

    def kill_programs() -> None:
        started = _programs_of(set(threading.enumerate()) - other_threads) - other_programs
        kill_all(process_trees(started))

    def interrupt(number: int, frame: Any) -> None:
        nonlocal interrupted_at
        now = time.perf_counter() - began
        cleaning_up = _is_unwinding() and now < (interrupted_at or now) + _CLEANUP_LIMIT
        if calling and now >= timeout and not cleaning_up:
            interrupted_at = now
            kill_programs()
            raise _Interruption

    def watch() -> None:
        over.wait(timeout)
        while not over.is_set():  # It repeats, since a bare `except` can swallow the interruption.
            signal.pthread_kill(caller.ident or 0, signal.SIGURG)
            if not over.wait(_SIGNAL_INTERVAL) and interrupted_at is None:
                kill_programs()  # Compiled code that waits for a program, as `os.system` does.

    watcher, began = threading.Thread(target=watch, daemon=True), time.perf_counter()
    previous_handler = signal.signal(signal.SIGURG, interrupt)
    try:
        with suppress(_Interruption):
            watcher.start()
            reply = make_call(job)
            calling = False
    finally:
        calling = False
        over.set()
        if watcher.is_alive():
            watcher.join()
        signal.signal(signal.SIGURG, previous_handler or signal.SIG_DFL)
    if interrupted_at is None and reply.seconds <= timeout:
        return reply
    seconds = time.perf_counter() - began
    left_threads = set(threading.enumerate()) - other_threads - {caller}
    ended = (interrupted_at or seconds) < timeout + _GRACE and not left_threads
    return Reply(None, CallTimeout(timeout, ended), seconds)


def _is_unwinding() -> bool:
    """Whether this thread is in a `finally`, `except` or `__exit__` after an interruption."""
    error = sys.exception()
    while error is not None and not isinstance(error, _Interruption):
        error = error.__context__
    return error is not None


def _call_on_new_thread(job: Job, timeout: float) -> Reply:
    """Nothing can end a thread, so an overdue call loses its programs and is left to run on."""
    future: Future[Reply] = Future()

    def work() -> None:
        try:
            future.set_result(make_call(job))
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True)
    thread.start()
    thread.join(timeout)
    if future.done():
        return future.result()
    kill_all(process_trees(_programs_of([thread])))
    return Reply(None, CallTimeout(timeout, ended=False), timeout)
