"""The places where host calls are made: this thread, a user's executor, or processes of our own."""

import queue
import sys
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from typing import Any, Self

from gpso_jax.host.processes import PickledJob, WorkerProcess, call_from_pool, pickle_job
from gpso_jax.host.replies import Job, Reply, WorkerDied
from gpso_jax.host.timeouts import call_here

_POLL_INTERVAL = 0.1
"""The longest that `wait` sleeps at a time, in seconds."""
_EXIT_GRACE = 1.0
"""The seconds that an idle worker gets to close its files and exit before it is killed."""
_TROUBLE_NOTE = (
    "A worker died and broke the pool, the executor is shut down, or its processes could not "
    "pickle and import the function, its arguments and its answer. workers= replaces dead workers."
)


class Workers:
    """Makes calls one by one, in the caller's thread. Subclasses make several at once elsewhere."""

    on_reply: Callable[[Any, Reply], None] | None = None
    """Called in another thread when a call ends there, before `wait` can give that call."""

    def __init__(self, timeout: float | None, capacity: int | None = 1) -> None:
        self._timeout, self.capacity = timeout, capacity
        """How many calls can run at once, if that is known."""
        self.running = 0
        """How many calls were submitted and not yet given back by `wait`."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        """Kill the processes that were started here. A user's executor stays open."""

    def submit(self, ticket: Any, job: Job) -> None:
        """Have `job()` called. `wait` gives the ticket back with the reply."""
        self._next, self.running = (ticket, job), 1

    def wait(self, block: bool = True) -> list[tuple[Any, Reply]]:
        """All calls that are over. With `block`, and a call under way, there is at least one."""
        if not (block and self.running):
            return []
        (ticket, job), self.running = self._next, 0
        return [(ticket, call_here(job, self._timeout))]

    def cancel(self) -> None:
        """Withdraw the calls that are known not to have started. Their replies are troubles."""
        self.running = 0


def open_workers(executor: Any, workers: int | None, timeout: float | None) -> Workers:
    """Workers on `executor` if there is one, else on `workers` processes, else on this thread."""
    if executor is None:
        return Workers(timeout) if workers is None else _OwnProcesses(workers, timeout)
    dask = sys.modules.get("distributed")
    if dask and isinstance(executor, dask.Client | dask.cfexecutor.ClientExecutor):
        return _Dask(executor, workers, timeout)
    return _OnExecutor(executor, workers, timeout)


class _Task:
    """A job for a user's executor. It is unique and no tuple, since Dask merges and opens those."""

    def __init__(self, call: Callable[..., Reply], job: Job, timeout: float | None) -> None:
        self.call, self.job, self.timeout, self.identity = call, job, timeout, uuid.uuid4()

    def __call__(self) -> Reply:
        return self.call(self.job, self.timeout)


class _OnExecutor(Workers):
    """Hands each call to a `concurrent.futures.Executor`."""

    def __init__(self, executor: Any, capacity: int | None, timeout: float | None) -> None:
        super().__init__(timeout, capacity)
        self._executor, self._lock = executor, threading.RLock()
        self._unfinished: dict[Future[Reply], bool] = {}
        """Whether each has started. A broken pool also fails the calls that were only queued."""
        self._finished: queue.SimpleQueue[tuple[Any, Reply]] = queue.SimpleQueue()

    def __exit__(self, *exception: Any) -> None:
        with self._lock:
            self.on_reply = None
        _OnExecutor.cancel(self)

    def submit(self, ticket: Any, job: Job) -> None:
        try:
            future = self._send(job)
            self._unfinished[future] = len(self._unfinished) < (self.capacity or 1)
        except Exception as error:  # It is raised after the calls that have finished are entered.
            future = Future()
            future.set_exception(error)
        future.add_done_callback(partial(self._finish, ticket))
        self.running += 1

    def wait(self, block: bool = True) -> list[tuple[Any, Reply]]:
        finished: list[tuple[Any, Reply]] = []
        while (block and self.running and not finished) or not self._finished.empty():
            if self.capacity is None and isinstance(self._executor, ProcessPoolExecutor):
                self._note_started()
            with suppress(queue.Empty):
                finished.append(self._finished.get(timeout=_POLL_INTERVAL))
        self.running -= len(finished)
        return finished

    def cancel(self) -> None:
        for future in reversed(self._unfinished.copy()):
            future.cancel()

    def _send(self, job: Job) -> Future[Reply]:
        killable = self._timeout is not None and isinstance(self._executor, ProcessPoolExecutor)
        task = _Task(call_from_pool if killable else call_here, job, self._timeout)
        return self._executor.submit(task)

    def _note_started(self) -> None:
        with self._lock:
            self._unfinished.update({f: True for f in self._unfinished if f.running()})

    def _is_death(self, error: BaseException, started: bool) -> bool:
        return started and isinstance(error, BrokenProcessPool)

    def _finish(self, ticket: Any, future: Future[Reply]) -> None:
        with self._lock:
            started = self._unfinished.pop(future, False)
            if future.cancelled():
                reply = Reply.of_trouble(RuntimeError("The executor cancelled a call."))
            elif (error := future.exception()) is None:
                reply = future.result()
            elif self._is_death(error, started):
                reply = Reply(None, WorkerDied("A worker died, or could not import the function."))
            else:
                reply = Reply.of_trouble(error)
            if reply.trouble and isinstance(reply.error, Exception):
                notes = vars(reply.error).setdefault("__notes__", [])
                notes += {_TROUBLE_NOTE} - {*notes}  # A broken pool's futures share one exception.
            if self.on_reply is not None:
                with suppress(Exception):  # Whoever takes the reply from `wait` meets it again.
                    self.on_reply(ticket, reply)
            self._finished.put((ticket, reply))


class _Dask(_OnExecutor):
    """Hands each call to a Dask cluster, which repeats the calls of a worker that dies."""

    def __init__(self, executor: Any, capacity: int | None, timeout: float | None) -> None:
        if hasattr(executor, "get_executor"):
            capacity = capacity or sum(executor.nthreads().values()) or None
            executor = executor.get_executor(pure=False)
        super().__init__(executor, capacity, timeout)

    def cancel(self) -> None:
        """Dask's futures do not tell a running call from a queued one."""

    def _is_death(self, error: BaseException, started: bool) -> bool:
        return isinstance(error, sys.modules["distributed"].KilledWorker)


class _OwnProcesses(_OnExecutor):
    """Makes calls in processes of our own. A thread attends each call that is under way."""

    def __init__(self, count: int, timeout: float | None) -> None:
        super().__init__(ThreadPoolExecutor(count, "gpso-worker"), count, timeout)
        self._processes = [WorkerProcess() for _ in range(count)]
        self._idle = self._processes.copy()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__()
        for process in self._processes:
            process.abort()
        self._executor.shutdown()
        with ThreadPoolExecutor(len(self._processes)) as threads:
            list(threads.map(lambda process: process.stop(_EXIT_GRACE), self._processes))

    def _send(self, job: Job) -> Future[Reply]:
        return self._executor.submit(self._attend, pickle_job(job))

    def _attend(self, job: PickledJob) -> Reply:
        process = self._idle.pop()
        try:
            return process.call(job, self._timeout)
        finally:
            self._idle.append(process)
