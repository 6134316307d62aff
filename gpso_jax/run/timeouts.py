"""Ending a host call that takes too long, as firmly as the place where it runs allows."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, TypeVar

T = TypeVar("T")

_GRACE = 1.0
"""The seconds past its limit within which a call counts as having been ended."""


class Overdue(BaseException):
    """A call's time ran out. It is no `Exception`, so that the function's own handlers pass it."""

    def __init__(self, ended: bool = True) -> None:
        self.ended = ended


def within(seconds: float, call: Callable[[], T], in_pool: bool) -> T:
    """`call()`, or `Overdue`. `in_pool` says that this process is a worker, and may fork."""
    if in_pool and hasattr(os, "fork"):
        return _deputy.run(seconds, call)
    if hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
        return _under_alarm(seconds, call)
    return _on_a_thread(seconds, call)


def _under_alarm(seconds: float, call: Callable[[], T]) -> T:
    """A signal ends Python code and any waiting. Compiled code sees it only when it returns."""

    def ring(number: int, frame: Any) -> None:
        raise Overdue(time.monotonic() < began + seconds + _GRACE)

    began, handler = time.monotonic(), signal.signal(signal.SIGALRM, ring)
    # It rings again, in case a bare `except` swallows it.
    left, interval = signal.setitimer(signal.ITIMER_REAL, seconds, _GRACE / 2)
    try:
        answer = call()
    finally:
        try:
            signal.setitimer(signal.ITIMER_REAL, 0)
        finally:
            signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
            if left:  # The user's own alarm.
                left = max(left - (time.monotonic() - began), 1e-6)
                signal.setitimer(signal.ITIMER_REAL, left, interval)
    if time.monotonic() > began + seconds:
        raise Overdue
    return answer


def _on_a_thread(seconds: float, call: Callable[[], T]) -> T:
    """Nothing can end a thread, so it is left to run on."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(seconds)
    if not future.done():
        raise Overdue(ended=False)
    return future.result()


class _Deputy:
    """A fork of a pool's worker that makes its calls, and can be killed without breaking the pool.

    It lasts from call to call, so it keeps what the function has loaded.
    """

    pid: int | None = None
    pipe: Any = None

    def run(self, seconds: float, call: Callable[[], T]) -> T:
        if self.pid is None:
            self._fork()
        try:
            self.pipe.send((seconds, call))
            self.pipe.recv()  # It has imported the function, so the clock starts.
            if not self.pipe.poll(seconds):
                raise Overdue
            answer, error = self.pipe.recv()
        except BaseException as cause:
            self._kill()
            if isinstance(cause, EOFError | ConnectionError):
                raise BrokenExecutor("The process that made a call died.") from None
            raise
        if error is not None:
            raise error
        return answer

    def _fork(self) -> None:
        self.pipe, other = Pipe()
        if pid := os.fork():
            self.pid = pid
            other.close()
            return
        try:
            self.pipe.close()
            os.setpgid(0, 0)  # So that the programs which a call starts are killed with it.
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            while True:
                _serve(other)
        finally:
            os._exit(0)

    def _kill(self) -> None:
        pid, self.pid = self.pid, None
        assert pid is not None
        for kill in (os.killpg, os.kill):
            with suppress(ProcessLookupError, PermissionError):
                kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        self.pipe.close()


def _serve(pipe: Any) -> None:
    seconds, call = pipe.recv()
    pipe.send(None)
    signal.setitimer(signal.ITIMER_REAL, seconds + 5 * _GRACE)  # If the worker itself is killed.
    try:
        reply: tuple[Any, BaseException | None] = call(), None
    except BaseException as error:
        error.add_note("".join(traceback.format_exception(error)))
        reply = None, error
    signal.setitimer(signal.ITIMER_REAL, 0)
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    try:
        pipe.send(reply)
    except Exception as error:  # It cannot be pickled.
        pipe.send((None, RuntimeError(f"A call's answer cannot be sent: {error!r}, {reply[1]!r}")))


_deputy = _Deputy()
