"""The one loop that makes host calls: ask the scheduler, call, and tell it."""

import contextlib
import copy
import io
import math
import random
import time
import warnings
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from gpso_jax.engine.loop import Status
from gpso_jax.host.calls import Caller, HostCall
from gpso_jax.host.records import TrialRecord
from gpso_jax.host.replies import Reply, WorkerDied
from gpso_jax.host.shapes import OutputShapes
from gpso_jax.host.workers import Workers, open_workers
from gpso_jax.problem.caller import callers_level
from gpso_jax.run.progress import Progress, standing
from gpso_jax.run.scheduler import Scheduler


def make_calls(scheduler: Scheduler, whole_run: bool = True) -> None:
    """Call the function for the scheduler's trials, until a limit is met and all have returned."""
    options = scheduler.options
    with open_workers(options.executor, options.workers, scheduler.problem.timeout) as workers:
        _warn_if_serial(scheduler, workers)
        dispatcher = _Dispatcher(scheduler, workers)
        try:
            dispatcher.run()
        except BaseException as error:
            dispatcher.rescue(error)
            raise
    if whole_run:
        scheduler.caller.check_answered()
    _warn_if_noise_repeats(scheduler)


def progress_of_calls(scheduler: Scheduler) -> Progress:
    """A bar that counts calls. Without a budget, its total is what the iterations may take."""
    plan = scheduler.plan
    most = min(plan.max_evaluations, (plan.max_iterations + 1) * plan.evaluations_per_step)
    return Progress("call", most)


class _Dispatcher:
    """With `workers=`, a free worker gets a new trial at once. Otherwise a batch is waited for."""

    def __init__(self, scheduler: Scheduler, workers: Workers) -> None:
        self.scheduler, self.workers, self.caller = scheduler, workers, scheduler.caller
        self.synchronous = scheduler.options.workers is None
        self.points_per_call: int | None = None if self.synchronous else 1
        if scheduler.problem.vectorized and not self.synchronous:
            rows = len(scheduler.stepper.optional_rows)
            share = math.ceil(rows / (workers.capacity or 1))
            self.points_per_call = scheduler.problem.batch_size or share
        self.replies: dict[int, tuple[HostCall, Reply]] = {}
        """Those that have arrived but are not in the table yet, in case Ctrl-C comes between."""
        workers.on_reply = partial(self.arrive, copy.copy(scheduler.table.shapes))
        self.deaths: list[WorkerDied] = []
        self.is_first = True
        # A resumed run first makes the calls that were under way, as far as its budget goes.
        pending = list(scheduler.table.pending.values())
        self.caller.screen(pending)  # A checkpoint lacks what `keep_feasible` constraints gave.
        pending = [record for record in pending if not record.answered]
        affordable = max(int(min(len(pending), len(pending) + scheduler.calls_left)), 0)
        self.backlog = deque(self.calls(pending[:affordable]))

    def calls(self, records: Sequence[TrialRecord]) -> list[HostCall]:
        """The calls for some trials. The very first may be one for a single point.

        Its answer shows which lists of a batch have an entry for each point. Otherwise that can
        take a further call, in this thread and beyond what was planned.
        """
        scheduler, alone = self.scheduler, 0
        if records and self.is_first:
            resumed = scheduler.checkpoint is not None and scheduler.table.evaluations > 0
            self.is_first = False
            alone = int(resumed or not self.synchronous or scheduler.calls_left <= 0)
        parts = records[:alone], records[alone:]
        return [call for part in parts for call in self.caller.calls(part, self.points_per_call)]

    def arrive(self, shapes: OutputShapes, call: HostCall, reply: Reply) -> None:
        """In a worker's thread: see that a reply is not lost, whatever the run is doing."""
        self.replies[id(call)] = call, reply
        if self.scheduler.table.journal is not None:
            self.caller.journal_ahead(shapes, call, reply)

    def run(self) -> None:
        scheduler, workers = self.scheduler, self.workers
        while self.submit():
            self.show()
            for error in self.enter(workers.wait()):
                raise error
            if not self.synchronous or not (self.backlog or workers.running):
                scheduler.advance()
        self.show()

    def submit(self) -> int:
        """Give the free workers a call each. Returns how many calls are then under way."""
        scheduler, workers = self.scheduler, self.workers
        while not self.is_over() and workers.running < (workers.capacity or math.inf):
            if not self.backlog:
                wanted = self.points_per_call or math.inf
                self.backlog += self.calls(scheduler.take(wanted, wait=self.synchronous))
                if not self.backlog or self.is_over():  # Choosing them has taken time.
                    break
            call = self.backlog.popleft()
            workers.submit(call, self.caller.job(call, time.time() + self.seconds_left()))
        return workers.running

    def seconds_left(self) -> float:
        """The time in which a call may still start. Even with none at all, a run makes one call."""
        has_begun = self.scheduler.table.evaluations or self.workers.running
        return self.scheduler.options.deadline - time.monotonic() if has_begun else math.inf

    def is_over(self) -> bool:
        """Whether no more calls are to start."""
        scheduler = self.scheduler
        is_late = self.seconds_left() <= 0 and not scheduler.stopped
        if is_late and (self.backlog or not scheduler.status()):
            scheduler.stopped = Status.TIME_LIMIT
        return not scheduler.wants_pending

    def enter(self, finished: list[tuple[HostCall, Reply]]) -> list[BaseException]:
        """Enter finished calls in the table. Gives the errors that are to end the run."""
        scheduler = self.scheduler
        errors: list[BaseException] = []
        for call, reply in finished:
            if reply.error is None and reply.value is None:  # It was queued until too late.
                scheduler.stopped = scheduler.stopped or Status.TIME_LIMIT
                continue
            try:
                again = self.caller.read(call, reply, scheduler.calls_left)
                self.replies.pop(id(call), None)
            except BaseException as error:
                errors.append(error)
            else:
                self.backlog.extendleft(self.calls(again) if again else ())
        self.deaths += [error for error in errors if isinstance(error, WorkerDied)]
        return errors

    def rescue(self, error: BaseException) -> None:
        """After an error, keep the calls that are under way; after Ctrl-C, the finished ones."""
        with contextlib.suppress(Exception):  # The first error is the one to report.
            self.workers.cancel()
            self.enter(self.workers.wait(block=False))
            pending = self.scheduler.table.pending
            if isinstance(error, KeyboardInterrupt):
                arrived = [pair for pair in self.replies.copy().values() if pair[1].error is None]
                self.enter([pair for pair in arrived if pair[0].records[0].number in pending])
            while self.workers.running and isinstance(error, Exception):
                self.enter(self.workers.wait())
        for death in self.deaths:  # A pool that breaks does not say which call broke it.
            if death is not error:
                error.add_note(f"Another call was lost with it. {death.__notes__[-1]}")

    def show(self) -> None:
        scheduler, table = self.scheduler, self.scheduler.table
        if not scheduler.progress.wanted:
            return
        best = standing(scheduler.with_all_answers().keeper, scheduler.options.points)
        busy = min(self.workers.running, self.workers.capacity or math.inf)
        scheduler.progress.show(table.evaluations, f"{best}, {table.failures} failed, {busy} busy")


def _warn_if_serial(scheduler: Scheduler, workers: Workers) -> None:
    options, problem = scheduler.options, scheduler.problem
    rows = len(scheduler.stepper.optional_rows)
    one_call = rows <= (problem.batch_size or rows) if problem.vectorized else rows == 1
    if one_call and options.executor and options.workers is None and workers.capacity != 1:
        warnings.warn(
            "Each step makes one call, so executor= alone keeps only one worker busy. Pass "
            "workers= with their number too.",
            stacklevel=callers_level(),
        )


def _warn_if_noise_repeats(scheduler: Scheduler) -> None:
    """A user's pool copies a function for each call, and processes of our own once each."""
    options, problem = scheduler.options, scheduler.problem
    if not problem.stochastic or (options.executor is None and options.workers is None):
        return
    if scheduler.now.seen.best.error == 0:
        sign = "Every call at x gave the same value, although the problem is stochastic."
    elif options.executor is None and options.workers != 1 and _holds_generator(scheduler.caller):
        sign = "If the function draws from the generator that it holds, result.error is too small."
    else:
        return
    cause = "A worker gets a copy of the function, with any random generator in it."
    warnings.warn(f"{sign} {cause} Draw from the seed.", stacklevel=callers_level())


def _holds_generator(caller: Caller) -> bool:
    found = []

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> None:
            if isinstance(part, np.random.BitGenerator | random.Random):
                found.append(part)

    Finder(io.BytesIO()).dump(caller.functions)
    return bool(found)
