"""A worker process that makes one call at a time, and can be killed with its programs."""

import functools
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress
from typing import Any

import cloudpickle
import psutil
import threadpoolctl
from loky.backend import get_context

from gpso_jax.host.replies import CallTimeout, Job, Reply, WorkerDied, make_call
from gpso_jax.host.timeouts import call_here, kill_all, process_trees

_LIVENESS_INTERVAL = 0.25
"""The seconds between checks that a silent worker is alive."""
_GUARD_SCRIPT = 'read line; kill -s KILL -- "-$0" "$0" 2>/dev/null'
"""Kills a worker's process group when its input ends, as it does if the owner is killed."""

_NO_FORK = (
    "This worker of the pool has started threads, as JAX does, so it cannot fork a process that "
    "timeout= could kill. An overdue call is interrupted instead, which compiled code ignores. "
    "With workers= and no executor, any call can be killed."
)

PickledJob = tuple[bytes, bytes]


def pickle_job(job: Job, dumps: Any = cloudpickle.dumps) -> PickledJob:
    """Pickle a `partial`'s function apart from its arguments.

    A worker unpickles the function once, so it keeps what it has loaded from call to call.
    """
    call = job if type(job) is functools.partial else functools.partial(job)
    return dumps(call.func), dumps((call.args, call.keywords))


class WorkerProcess:
    """A fresh interpreter or a fork, started at the first call and after each timeout or death."""

    def __init__(self, forked: bool = False) -> None:
        self.process: Any = None
        self._guard: subprocess.Popen[bytes] | None = None
        self._forked, self._lock, self._busy, self._closed = forked, threading.Lock(), False, False

    def call(self, job: PickledJob, timeout: float | None) -> Reply:
        """Make a call. Its timeout begins once the function has been imported."""
        self._busy = True
        try:
            if (trouble := self._load(job)) is not None:
                return trouble
            began = time.perf_counter()
            try:
                return pickle.loads(self._receive(timeout))
            except CallTimeout as overdue:
                self.stop()
                return Reply(None, overdue.with_traceback(None), time.perf_counter() - began)
            except EOFError:
                death = WorkerDied(f"A worker died during the call, with exit code {self.stop()}.")
                return Reply(None, death, time.perf_counter() - began)
        except BaseException:
            self.stop()
            raise
        finally:
            self._busy = False

    def abort(self) -> None:
        """From any thread, kill the call that is under way, if any, and refuse later ones."""
        with self._lock:
            self._closed = True
            if self._busy and self.process is not None:
                kill_all(process_trees([self.process.pid]))

    def stop(self, grace: float = 0.0) -> int | None:
        """Give the process `grace` seconds to exit, and kill what is left. Return its exit code."""
        with self._lock:
            process, self.process = self.process, None
            if process is None:
                return None
            tree = process_trees([process.pid])
            if grace:
                self._connection.close()
                process.join(grace)
            kill_all(tree)
            if self._guard is not None:
                self._guard.communicate(b"\n")
            self._connection.close()
            process.join()
            return process.exitcode

    def _ensure_started(self) -> None:
        with self._lock:
            if self._closed:
                raise RuntimeError("The workers are closed.")
            if self.process is not None:
                return
            self._connection, theirs = multiprocessing.Pipe()
            if self._forked:
                arguments = theirs, pickle.dumps
                process = multiprocessing.get_context("fork").Process(target=_serve, args=arguments)
            else:
                process = _fresh_process(theirs)
            process.daemon = True  # An owner that exits does not wait for it.
            with theirs:
                process.start()
            self.process = process
            if os.name == "posix":
                command = ["/bin/sh", "-c", _GUARD_SCRIPT, str(process.pid)]
                self._guard = subprocess.Popen(
                    command, stdin=subprocess.PIPE, start_new_session=True
                )

    def _load(self, job: PickledJob) -> Reply | None:
        """Send a job and wait until it is imported. A worker that died while idle is replaced."""
        for _ in range(2):
            self._ensure_started()
            with suppress(EOFError, ConnectionError):
                self._connection.send(job)
                return pickle.loads(self._receive(None))
            code = self.stop()
        raise RuntimeError(f"Workers die while they import the function, with exit code {code}.")

    def _receive(self, timeout: float | None) -> bytes:
        """The next message. Raises `EOFError` if the worker has died."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        with suppress(OSError):
            # A fork made by the function can hold the connection open after the worker's death.
            while self.process.is_alive() or self._connection.poll():
                if self._connection.poll(min(_LIVENESS_INTERVAL, deadline - time.monotonic())):
                    return self._connection.recv_bytes()
                if timeout is not None and time.monotonic() >= deadline:
                    raise CallTimeout(timeout)
        raise EOFError


def _fresh_process(connection: Any) -> Any:
    # Otherwise the first worker whose function uses JAX takes most of a GPU's memory.
    env = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    if (jax := sys.modules.get("jax")) and jax.config.values["jax_enable_x64"]:
        env["JAX_ENABLE_X64"] = "1"
    return get_context("loky").Process(target=_serve, args=[connection, cloudpickle.dumps], env=env)


_pool_helper = WorkerProcess(forked=True)


def call_from_pool(job: Job, timeout: float | None) -> Reply:
    """In a user's process pool, call in a fork of the worker, whose death does not break the pool.

    Only a fork has all that the pool's initializer set up. Where none is safe, the worker calls.
    """
    if _pool_helper.process is not None or _can_fork():
        return _pool_helper.call(pickle_job(job, pickle.dumps), timeout)
    if hasattr(os, "fork"):
        warnings.warn(_NO_FORK, stacklevel=1)
    return call_here(job, timeout)


def _can_fork() -> bool:
    """Whether this process has no threads but those of OpenBLAS, which ends them before a fork."""
    blas = threadpoolctl.ThreadpoolController().select(threading_layer="pthreads").info()
    others = psutil.Process().num_threads() - sum(library["num_threads"] - 1 for library in blas)
    return hasattr(os, "fork") and threading.active_count() == 1 and others <= 1


def _serve(connection: Any, dumps: Any) -> None:
    """The worker's loop. It answers each job twice: when it is loaded, and when it is over."""
    multiprocessing.current_process().daemon = False  # The function may start processes.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # An owner that exits ends it by that.
    if os.name == "posix":
        os.setsid()  # Its programs share its process group, which Ctrl-C does not reach.
        os.set_inheritable(connection.fileno(), False)
    load_function = functools.lru_cache(maxsize=1)(pickle.loads)
    with suppress(EOFError, ConnectionError):
        while True:
            function, arguments = connection.recv()
            try:
                args, keywords = pickle.loads(arguments)
                job = functools.partial(load_function(function), *args, **keywords)
                connection.send(None)
                answer = dumps(make_call(job))
            except BaseException as error:
                answer = dumps(Reply.of_trouble(error))
            for stream in (sys.stdout, sys.stderr):
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            connection.send_bytes(answer)
