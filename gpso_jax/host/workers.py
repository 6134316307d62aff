"""The places where host calls are made: this thread, a user's executor, or processes of our own."""

import queue
import sys
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple, Self

from gpso_jax.host.processes import PickledJob, WorkerProcess, call_from_pool, pickle_job
from gpso_jax.host.replies import CallTimeout, Job, Reply, WorkerDied
from gpso_jax.host.timeouts import call_here

__all__ = ["CallTimeout", "Finished", "WorkerDied", "Workers", "open_workers"]

_POLL_INTERVAL = 0.1
"""The longest that `wait` sleeps at a time, in seconds."""
_EXIT_GRACE = 1.0
"""The seconds that an idle worker gets to close its files and exit before it is killed."""
_TROUBLE_NOTE = (
    "A worker died and broke the pool, the executor is shut down, or its processes could not "
    "pickle and import the function, its arguments and its answer. workers= replaces dead workers."
)


class Finished(NamedTuple):
    """A call that is over. `error` is its own exception, a `CallTimeout` or a `WorkerDied`."""

    ticket: Any
    value: Any
    error: BaseException | None
    seconds: float


class Workers(ABC):
    """Makes calls and hands them back as they end. Leaving it as a context manager closes it."""

    capacity: int | None
    """How many calls can run at once, if that is known."""

    @property
    @abstractmethod
    def running(self) -> int:
        """How many calls were submitted and not yet given back by `wait`."""

    @abstractmethod
    def submit(self, ticket: Any, job: Job) -> None:
        """Have `job()` called.

        Given `functools.partial(function, …)`, a process of our own unpickles `function` once, so
        that a script's or a notebook's function keeps what it has loaded from call to call.
        """

    @abstractmethod
    def wait(self, seconds: float | None = None) -> list[Finished]:
        """All calls that are over, once there is one or `seconds` have passed.

        Trouble that is no fault of one call is raised when no finished call is left to give.
        Calls that still run then can be waited for again.
        """

    @abstractmethod
    def cancel(self) -> list[Any]:
        """Withdraw the calls that are known not to have started, and return their tickets."""

    @abstractmethod
    def close(self) -> None:
        """Kill the processes that were started here. A user's executor stays open."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()


def open_workers(executor: Any, workers: int | None, timeout: float | None) -> Workers:
    """Workers on `executor` if there is one, else on `workers` processes, else on this thread."""
    if executor is None:
        return _Serial(timeout) if workers is None else _OwnProcesses(workers, timeout)
    dask = sys.modules.get("distributed")
    if dask and isinstance(executor, dask.Client | dask.cfexecutor.ClientExecutor):
        return _Dask(executor, workers, timeout)
    return _OnExecutor(executor, workers, timeout)


class _Serial(Workers):
    """Makes each call at once, in the caller's thread."""

    def __init__(self, timeout: float | None) -> None:
        self.capacity, self._timeout = 1, timeout
        self._finished: list[Finished] = []

    @property
    def running(self) -> int:
        return len(self._finished)

    def submit(self, ticket: Any, job: Job) -> None:
        reply = call_here(job, self._timeout)
        self._finished.append(Finished(ticket, reply.value, reply.error, reply.seconds))

    def wait(self, seconds: float | None = None) -> list[Finished]:
        finished, self._finished = self._finished, []
        return finished

    def cancel(self) -> list[Any]:
        return []

    def close(self) -> None:
        self._finished = []


class _Task:
    """A job for a user's executor. It is unique and no tuple, since Dask merges and opens those."""

    def __init__(self, call: Callable[..., Reply], job: Job, timeout: float | None) -> None:
        self.call, self.job, self.timeout, self.identity = call, job, timeout, uuid.uuid4()

    def __call__(self) -> Reply:
        return self.call(self.job, self.timeout)


class _OnExecutor(Workers):
    """Hands each call to a `concurrent.futures.Executor`."""

    def __init__(self, executor: Any, capacity: int | None, timeout: float | None) -> None:
        self.capacity, self._executor, self._timeout = capacity, executor, timeout
        self._tickets: dict[Future[Reply], Any] = {}
        self._under_way: set[Future[Reply]] = set()
        self._changed = threading.Event()

    @property
    def running(self) -> int:
        return len(self._tickets)

    def submit(self, ticket: Any, job: Job) -> None:
        try:
            future = self._send(job)
        except Exception as error:  # `wait` raises it, after the calls that have finished.
            future = Future()
            future.set_exception(error)
        else:
            if len(self._tickets) < (self.capacity or 1):
                self._under_way.add(future)
        self._tickets[future] = ticket
        future.add_done_callback(lambda _: self._changed.set())

    def wait(self, seconds: float | None = None) -> list[Finished]:
        deadline = time.monotonic() + (float("inf") if seconds is None else seconds)
        while True:
            self._changed.clear()
            self._note_calls_under_way()
            if done := [future for future in self._tickets if future.done()]:
                return self._collect(done)
            if not self._tickets or time.monotonic() >= deadline:
                return []
            self._changed.wait(min(_POLL_INTERVAL, deadline - time.monotonic()))

    def cancel(self) -> list[Any]:
        withdrawn = [future for future in reversed(self._tickets) if future.cancel()]
        return [self._tickets.pop(future) for future in reversed(withdrawn)]

    def close(self) -> None:
        while self._tickets:
            self._tickets.popitem()[0].cancel()

    def _send(self, job: Job) -> Future[Reply]:
        killable = self._timeout is not None and isinstance(self._executor, ProcessPoolExecutor)
        task = _Task(call_from_pool if killable else call_here, job, self._timeout)
        return self._executor.submit(task)

    def _note_calls_under_way(self) -> None:
        """A broken pool fails its queued calls too, so note beforehand which are not queued."""
        unfinished = [future for future in self._tickets if not future.done()]
        self._under_way.update(unfinished[: self.capacity or 1])
        if self.capacity is None:
            self._under_way.update(future for future in unfinished if future.running())

    def _is_death(self, future: Future[Reply], error: BaseException) -> bool:
        return isinstance(error, BrokenProcessPool) and future in self._under_way

    def _collect(self, done: list[Future[Reply]]) -> list[Finished]:
        """Take the finished calls among these futures. If there are none, raise their trouble."""
        finished: dict[Future[Reply], Finished] = {}
        troubles: list[BaseException] = []
        for future in done:
            ticket = self._tickets[future]
            if future.cancelled():
                troubles.append(RuntimeError("The executor cancelled a call; was it shut down?"))
            elif (error := future.exception()) is None:
                reply = future.result()
                finished[future] = Finished(ticket, reply.value, reply.error, reply.seconds)
            elif self._is_death(future, error):
                death = WorkerDied("A worker died, or could not import the function.")
                death.__cause__ = error
                finished[future] = Finished(ticket, None, death, 0.0)
            else:
                troubles.append(error)
        for future in finished or done:
            del self._tickets[future]
            self._under_way.discard(future)
        if finished:
            return list(finished.values())
        if isinstance(troubles[0], Exception):
            troubles[0].add_note(_TROUBLE_NOTE)
        raise troubles[0]


class _Dask(_OnExecutor):
    """Hands each call to a Dask cluster, which repeats the calls of a worker that dies."""

    def __init__(self, executor: Any, capacity: int | None, timeout: float | None) -> None:
        if hasattr(executor, "get_executor"):
            capacity = capacity or sum(executor.nthreads().values()) or None
            executor = executor.get_executor(pure=False)
        super().__init__(executor, capacity, timeout)

    def cancel(self) -> list[Any]:
        return []  # Dask's futures do not tell a running call from a queued one.

    def _is_death(self, future: Future[Reply], error: BaseException) -> bool:
        return isinstance(error, sys.modules["distributed"].KilledWorker)


class _OwnProcesses(_OnExecutor):
    """Makes calls in processes of our own. A thread attends each call that is under way."""

    def __init__(self, count: int, timeout: float | None) -> None:
        super().__init__(ThreadPoolExecutor(count, "gpso-worker"), count, timeout)
        self._processes = [WorkerProcess() for _ in range(count)]
        self._idle: queue.LifoQueue[WorkerProcess] = queue.LifoQueue()
        for process in self._processes:
            self._idle.put(process)

    def close(self) -> None:
        super().close()
        for process in self._processes:
            process.abort()
        self._executor.shutdown()
        with ThreadPoolExecutor(len(self._processes)) as threads:
            list(threads.map(lambda process: process.stop(_EXIT_GRACE), self._processes))

    def _send(self, job: Job) -> Future[Reply]:
        return self._executor.submit(self._attend, pickle_job(job))

    def _attend(self, job: PickledJob) -> Reply:
        process = self._idle.get()
        try:
            return process.call(job, self._timeout)
        finally:
            self._idle.put(process)
