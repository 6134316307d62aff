"""The one loop that makes host calls: ask the scheduler, call, and tell it."""

import contextlib
import math
import time
import warnings
from collections import deque
from collections.abc import Sequence

from gpso_jax.engine.loop import Status
from gpso_jax.host.calls import HostCall
from gpso_jax.host.records import TrialRecord
from gpso_jax.host.workers import Finished, Workers, open_workers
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
            dispatcher.rescue(wait=not isinstance(error, KeyboardInterrupt | SystemExit))
            raise
    if whole_run:
        scheduler.caller.check_answered()
    elsewhere = options.executor is not None or options.workers is not None
    if elsewhere and scheduler.now.seen.best.error == 0:
        warnings.warn(
            "Every call at x gave the same value, although the problem is stochastic. A worker "
            "gets a copy of the function, with any random generator in it. Draw from the seed.",
            stacklevel=callers_level(),
        )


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
            self.points_per_call = scheduler.problem.batch_size or -(
                -rows // (workers.capacity or 1)
            )
        # A resumed run first makes the calls that were under way, as far as its budget goes.
        pending = list(scheduler.table.pending.values())
        affordable = max(int(min(len(pending), len(pending) + scheduler.calls_left)), 0)
        self.backlog = deque(self.calls(pending[:affordable]))

    def calls(self, records: Sequence[TrialRecord]) -> list[HostCall]:
        return list(self.caller.calls(records, self.points_per_call))

    def run(self) -> None:
        scheduler, workers = self.scheduler, self.workers
        while self.submit() or workers.running:
            if scheduler.progress.wanted:
                self.show()
            seconds = scheduler.options.deadline - time.monotonic()
            timed = seconds < math.inf and not scheduler.stopped
            self.enter(workers.wait(max(seconds, 0.01) if timed else None))
            if not self.synchronous or not (self.backlog or workers.running):
                scheduler.advance()
        if scheduler.progress.wanted:
            self.show()

    def submit(self) -> bool:
        """Give the free workers a call each. Whether any got one."""
        scheduler, workers, before = self.scheduler, self.workers, self.workers.running
        while not self.is_over() and workers.running < (workers.capacity or math.inf):
            if not self.backlog:
                wanted = self.points_per_call or math.inf
                self.backlog += self.calls(scheduler.take(wanted, wait=self.synchronous))
                if not self.backlog or self.is_over():  # Choosing them has taken time.
                    break
            call = self.backlog.popleft()
            workers.submit(call, self.caller.job(call))
        return workers.running > before

    def is_over(self) -> bool:
        """Whether no more calls are to start. Even with no time at all, a run makes one call."""
        scheduler, workers = self.scheduler, self.workers
        if time.monotonic() >= scheduler.options.deadline and not scheduler.stopped:
            unfinished = scheduler.table.pending or not scheduler.status()
            if unfinished and scheduler.table.evaluations:
                scheduler.stopped = Status.TIME_LIMIT
                workers.cancel()
        return not scheduler.wants_pending

    def enter(self, finished: list[Finished]) -> None:
        """Enter all finished calls in the table, and then raise the first error among them."""
        errors = []
        for each in finished:
            try:
                again = self.caller.read(each, self.scheduler.calls_left)
            except Exception as error:
                errors.append(error)
            else:
                self.backlog.extendleft(self.calls(again) if again else ())
        if errors:
            raise errors[0]

    def rescue(self, wait: bool) -> None:
        """After an error, keep the calls that have finished, and with `wait` those under way."""
        with contextlib.suppress(Exception):
            self.workers.cancel()
        while running := self.workers.running:
            with contextlib.suppress(Exception):  # The first error is the one to report.
                self.enter(self.workers.wait(None if wait else 0))
            if self.workers.running == running:
                return

    def show(self) -> None:
        scheduler, table = self.scheduler, self.scheduler.table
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
