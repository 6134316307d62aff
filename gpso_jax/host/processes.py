"""A worker process that makes one call at a time, and can be killed with its programs."""

import functools
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import cloudpickle
from loky.backend import get_context

from gpso_jax.host.replies import CallTimeout, Job, Reply, WorkerDied, make_call
from gpso_jax.host.timeouts import call_here, kill_all, process_trees

_LIVENESS_INTERVAL = 0.25
"""The seconds between checks that a silent worker is alive."""
_GUARD_SCRIPT = 'read line; kill -s KILL -- "-$0" "$0" 2>/dev/null'
"""Kills a worker's process group when its input ends, as it does if the owner is killed."""

PickledJob = tuple[bytes, bytes]


def pickle_job(job: Job) -> PickledJob:
    """Pickle a job's function apart from its arguments, so that a worker can keep the function."""
    call = job if type(job) is functools.partial else functools.partial(job)
    return cloudpickle.dumps(call.func), cloudpickle.dumps((call.args, call.keywords))


class WorkerProcess:
    """A fresh interpreter, started at the first call and again after each timeout or death."""

    def __init__(self) -> None:
        self._process: Any = None
        self._guard: subprocess.Popen[bytes] | None = None
        self._lock, self._busy, self._closed = threading.Lock(), False, False

    def call(self, job: PickledJob, timeout: float | None) -> Reply:
        """Make a call. Trouble that is no fault of the call is raised."""
        self._busy = True
        try:
            self._load(job)
            began = time.perf_counter()
            try:
                return self._receive(timeout)
            except _Overdue:
                seconds = time.perf_counter() - began
                self.stop()
                return Reply(None, CallTimeout(timeout or 0), seconds)
            except _Disconnected:
                seconds = time.perf_counter() - began
                message = f"A worker died during the call, with exit code {self.stop()}."
                return Reply(None, WorkerDied(message), seconds)
        except BaseException:
            self.stop()
            raise
        finally:
            self._busy = False

    def abort(self) -> None:
        """From any thread, kill the call that is under way, if any, and refuse later ones."""
        with self._lock:
            self._closed = True
            if self._busy and self._process is not None:
                kill_all(process_trees([self._process.pid]))

    def stop(self, grace: float = 0.0) -> int | None:
        """Give the process `grace` seconds to exit, and kill what is left. Return its exit code."""
        with self._lock:
            process, self._process = self._process, None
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
            if self._process is not None:
                return
            self._connection, theirs = multiprocessing.Pipe()
            # Otherwise the first worker whose function uses JAX takes most of a GPU's memory.
            env = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
            if (jax := sys.modules.get("jax")) and jax.config.values["jax_enable_x64"]:
                env["JAX_ENABLE_X64"] = "1"
            process = get_context("loky").Process(target=_serve, args=[theirs], env=env)
            process.daemon = True  # An owner that exits does not wait for it.
            with theirs:
                process.start()
            self._process = process
            if os.name == "posix":
                command = ["/bin/sh", "-c", _GUARD_SCRIPT, str(process.pid)]
                self._guard = subprocess.Popen(
                    command, stdin=subprocess.PIPE, start_new_session=True
                )

    def _load(self, job: PickledJob) -> None:
        """Send a job and wait until it is imported. A worker that died while idle is replaced."""
        for _ in range(2):
            self._ensure_started()
            with suppress(_Disconnected, ConnectionError):
                self._connection.send(job)
                self._receive(None)
                return
            code = self.stop()
        raise RuntimeError(f"Workers die while they import the function, with exit code {code}.")

    def _receive(self, timeout: float | None) -> Any:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        try:
            while not self._connection.poll(min(_LIVENESS_INTERVAL, deadline - time.monotonic())):
                # A fork made by the function can hold the connection open after the worker's death.
                if not self._process.is_alive() and not self._connection.poll():
                    raise _Disconnected
                if time.monotonic() >= deadline:
                    raise _Overdue
            received = self._connection.recv_bytes()
        except (EOFError, OSError):
            raise _Disconnected from None
        message, trouble = pickle.loads(received)
        if trouble is not None:
            raise trouble.error
        return message


class _Overdue(Exception):
    """A worker did not answer in time."""


class _Disconnected(Exception):
    """A worker died before it answered."""


_pool_helper = WorkerProcess()


def call_from_pool(job: Job, timeout: float | None) -> Reply:
    """In a user's process pool, call in a helper process, whose death does not break the pool."""
    if script := sys.modules.get("__mp_main__"):  # The user's script, which the helper lacks.
        cloudpickle.register_pickle_by_value(script)
    try:
        pickled = pickle_job(job)
    except Exception:  # The function uses something that exists only in this process.
        return call_here(job, timeout)
    return _pool_helper.call(pickled, timeout)


def _serve(connection: Any) -> None:
    """The worker's loop. It answers each job twice: when it is loaded, and when it is over."""
    multiprocessing.current_process().daemon = False  # The function may start processes.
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
                connection.send((None, None))
                answer = cloudpickle.dumps((make_call(job), None))
            except BaseException as error:
                answer = cloudpickle.dumps((None, Reply(None, error, 0.0)))
            for stream in (sys.stdout, sys.stderr):
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            connection.send_bytes(answer)
