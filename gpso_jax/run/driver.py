"""A run outside `jit`: compiled stretches, with Python in between to watch, save and stop."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from gpso_jax.backend.devices import agreed, gathered, placed
from gpso_jax.engine.loop import Rules
from gpso_jax.engine.run import Run
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.precision import as_the_user_set
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import USE_64_BITS
from gpso_jax.problem.ranking import worst_value
from gpso_jax.run.budget import Budget
from gpso_jax.run.compiled import ROOM, Programs
from gpso_jax.run.halves import Halves
from gpso_jax.run.host import HostEvaluator
from gpso_jax.run.memory import Memory
from gpso_jax.run.progress import progress_bar
from gpso_jax.run.result import Interrupted, Result, Status, result_of, with_calls
from gpso_jax.run.spending import Spending
from gpso_jax.run.steps import CompiledStep, HostStep, split_of
from gpso_jax.storage.checkpoint import Checkpoint, Saved

_STRETCH = 0.05
"""The seconds that a stretch should take, so that limits and Ctrl-C act promptly."""
_LARGE = 2**18
"""From this many coordinates on, the memory that a stretch takes is dear. It then reuses the run's
arrays if no checkpoint needs them, and lasts longer in proportion, up to `_LONGEST` seconds."""
_LONGEST = 1.0
_FEW_STEPS = 10
"""After so many steps, a search that has found nothing better deserves an explanation."""
_SAVING_SHARE = 0.05
"""The share of the time that may go into checkpoints."""


class Watch(NamedTuple):
    """What the caller wants done between stretches."""

    deadline: float
    callback: Callable[[Result], Any] | None
    callback_every: int
    progress: bool
    checkpoint: Checkpoint | None


class Moment(NamedTuple):
    """A run between two steps. It is replaced whole, so Ctrl-C never finds it half updated."""

    run: Run
    seen: Run
    """The few parts of `run` that Python looks at, as NumPy values."""
    saved: Saved


class Driver:
    """Carries one run to its end."""

    reuses_arrays = True
    """Whether a stretch may use up the arrays of a large run."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        key: Any,
        rules: Rules,
        watch: Watch,
        place: Executor | Mesh | None,
    ) -> None:
        self.problem, self.budget, self.setup = problem, budget, budget.setup(key)
        self.rules, self.watch = rules, watch
        self.mesh = place if isinstance(place, Mesh) else None
        self.host, self.memory, self.spending = None, Memory(), None
        if problem.host:
            self.host = HostEvaluator(
                problem, None if isinstance(place, Mesh) else place, self.memory
            )
            if budget.limited_by_evaluations and budget.most and not problem.stochastic:
                self.spending = Spending(budget, problem.space, self.memory)
                self.host.most = budget.most
        self.history = np.zeros(ROOM, problem.dtype)
        self._bulk = budget.lanes * budget.population * problem.space.size / _LARGE
        in_place = self.reuses_arrays and self._bulk >= 1 and watch.checkpoint is None
        options = budget.compiler_options(problem)
        self.programs = Programs(problem, CompiledStep(self.mesh), options, in_place)
        self._by_host = HostStep(problem, self.setup, Halves(options))
        self._next_save, self.saved_steps = 0.0, 0
        self.now = self._first_moment()
        self._unkept: Moment | None = None
        """The moment before a step that the budget cut short. A longer run makes it again."""
        if self.spending is not None:
            self.rules = self.rules._replace(iterations=np.int32(budget.longest))

    def solve(self) -> Result:
        """Run until something says stop."""
        try:
            if self.host is not None and self.watch.checkpoint is not None:
                self.memory.journal = self.watch.checkpoint.journal
                if not self.watch.checkpoint.path.exists():  # Calls are kept only beside one.
                    self._save(anyway=True)
            bar = progress_bar(self.watch.progress, self.budget.iterations)
            with bar as show:
                status = self.repeat(show)
        except Interrupted:
            raise
        except KeyboardInterrupt:
            raise Interrupted(self.result_at(self.now, Status.INTERRUPTED)) from None
        finally:
            journal = self.memory.journal
            self._save(anyway=journal is not None and journal.path.exists())
        by_steps = self.spending is not None or not self.budget.limited_by_evaluations
        if status == Status.ITERATIONS and not by_steps:
            status = Status.MAX_EVALUATIONS
        if self.host is not None:
            self.host.check_answered()
        _warn_if_rounded_flat(self.now.seen)
        return self.result_at(self.now, status)

    def repeat(self, show: Callable[[int, Any], None]) -> Status:
        watch, stretch = self.watch, 1
        while not (status := self.status()):
            steps, began = int(self.now.seen.steps), time.monotonic()
            late, stretch = agreed(self.mesh, began >= watch.deadline, stretch)
            if steps and late:
                return Status.TIME_LIMIT
            if watch.callback is not None:
                stretch = min(stretch, watch.callback_every - (steps - 1) % watch.callback_every)
            self.now = (
                self.traced_steps(stretch) if self.host is None else self._host_step(self.host)
            )
            ended = time.monotonic()
            wanted = min(max(self._bulk, 1) * _STRETCH, _LONGEST, watch.deadline - ended)
            stretch = int(np.clip(stretch * wanted / max(ended - began, 1e-6), 1, ROOM))
            iteration = int(self.now.seen.steps) - 1
            show(iteration, self.now.seen.best)
            if watch.checkpoint is not None and agreed(self.mesh, ended >= self._next_save)[0]:
                self._save()
            if iteration and iteration % watch.callback_every == 0 and self._callback_stops():
                return Status.CALLBACK
        return status

    def status(self) -> Status:
        longer = None if self.spending else self.budget.if_unconstrained
        if longer is not None and self.now.saved.counts == (0, 0):
            self.budget = longer._replace(solver=self.budget.solver)
            self.rules = self.rules._replace(iterations=longer.iterations)
        status = Status(int(self.rules.status(self.problem, self.now.seen)))
        if self.host is None or status == Status.TARGET:
            return status
        if not self.problem.stochastic and self.memory.left_of(self.problem.space) <= 0:
            return Status.EXHAUSTED
        if self.spending is None or status:
            return status
        return self.spending.status(int(self.now.seen.steps), self.now.saved)

    def _callback_stops(self) -> bool:
        if self.watch.callback is None:
            return False
        result = self.result_at(self.now, Status.RUNNING)
        try:
            with as_the_user_set():
                answer = self.watch.callback(result)
        except StopIteration:
            return True
        if answer and np.asarray(answer).dtype != bool:  # Such as what `file.write` gives.
            message = f"The callback stopped the run by returning {answer!r}. Return None to go on."
            warnings.warn(message, stacklevel=callers_level())
        return bool(answer)

    def _fresh(self, counts: tuple[int, int], start: Any = None) -> Run:
        setup = self.setup if start is None else replace(self.setup, start=start)
        return self.programs.start(setup, counts, self.rules)

    def _first_moment(self) -> Moment:
        checkpoint = self.watch.checkpoint
        found = None if checkpoint is None else checkpoint.read()
        if checkpoint is None or found is None:
            run, saved = self._fresh(self.budget.counts), Saved(self.problem.known_counts, 0, 0)
        else:
            saved, arrays = found
            run = checkpoint.restore(
                partial(self._fresh, checkpoint.counts or self.budget.counts), arrays
            )
            self.remember(0, arrays["history"])
            self.saved_steps = int(run.steps)
            self.budget = self.budget.resumed(self.saved_steps, saved.evaluations)
            self.rules = self.rules._replace(iterations=np.int32(self.budget.iterations))
            if self.host is not None:
                self.host.counts, self.host.evaluations, self.host.failures = saved[:3]
                self.memory.restore(*checkpoint.calls, saved.evaluations)
                self.memory.keep_info_at(np.asarray(run.best.vector))
                self.host.answered = saved.counts is not None
        if self.mesh is not None:
            shards = CompiledStep(self.mesh).shards(self.setup.searcher(self.problem, run.counts))
            run = placed(run, self.mesh, split_of(run, shards))
        return Moment(run, _seen(run), saved)

    def traced_steps(self, count: int) -> Moment:
        run, before, saved = self.now
        run, values = self.programs.stretch(self.setup, run, self.rules, count)
        seen = _seen(run)
        made = int(seen.steps - before.steps)
        self.remember(int(before.steps), np.asarray(values)[:made])
        return Moment(run, seen, Saved(run.counts, saved.evaluations + made * self.budget.cost, 0))

    def _host_step(self, host: HostEvaluator) -> Moment:
        (run, seen, before), rest = self.now, None
        if self.spending is not None:
            run, rest = (
                self.spending.replanned(run, int(seen.steps), before),
                self.spending.rest(before),
            )
        run = self._by_host(run, host, rest)
        if run.audit is not None:
            # Calls that were never made are not failures, so a broken step tells nothing.
            run = self.now.run if host.interrupted else self._heeded(run)
        idle = before.idle + 1 if host.evaluations == before.evaluations else 0
        moment = Moment(run, _seen(run), Saved(host.counts, host.evaluations, host.failures, idle))
        self.memory.keep_info_at(moment.seen.best.vector)
        best, worst = moment.seen.best, worst_value(self.problem)
        self.remember(int(self.now.seen.steps), [best.value if best.score.feasible else worst])
        if host.interrupted:  # The broken step gives its best point, but is not kept.
            raise Interrupted(self.result_at(moment, Status.INTERRUPTED)) from None
        self._unkept = self.now if host.cut_short else None
        return moment

    def _heeded(self, run: Run) -> Run:
        return _heeded(self.rules, self._by_host.problem, self._by_host.searcher(run.counts), run)

    def remember(self, start: int, values: Any) -> None:
        stop = start + len(values)
        if stop > len(self.history):
            self.history = np.resize(self.history, 2 * stop)
        self.history[start:stop] = values

    def _save(self, anyway: bool = False) -> None:
        now, began = self._unkept or self.now, time.monotonic()
        steps = int(now.seen.steps)
        if self.watch.checkpoint is not None and (anyway or steps > self.saved_steps):
            run = gathered(now.run)
            calls = () if self.host is None else self.memory.lines(now.saved.evaluations)
            if jax.process_index() == 0 or self.mesh is None:
                self.watch.checkpoint.save(run, self.history[:steps], now.saved, calls)
            self.saved_steps = steps
            self._next_save = began + (time.monotonic() - began) / _SAVING_SHARE

    def result_at(self, moment: Moment, status: Status) -> Result:
        steps = int(moment.seen.steps)
        history = self.history[1:steps] if steps else self.history[:0]
        result = result_of(
            self.problem,
            moment.seen,
            status,
            nfev=moment.saved.evaluations,
            nit=max(steps - 1, 0),
            history=history,
            failures=moment.saved.failures,
        )
        return with_calls(result, self.problem, self.memory if self.host else None)


_heeded = jax.jit(Rules.heeded)


def _warn_if_rounded_flat(seen: Run) -> None:
    value = seen.best.value
    stood = seen.improved_at <= 1 and seen.steps > _FEW_STEPS and seen.audit is None
    if stood and value.dtype == np.float32 and np.spacing(abs(value)) >= 1:
        warnings.warn(
            f"No point beat the starting ones. 32 bits round values near {value:g} to multiples of "
            f"{np.spacing(abs(value)):g}: subtract the constant part, or {USE_64_BITS}.",
            stacklevel=callers_level(),
        )


def _seen(run: Run) -> Run:
    hidden: Any = dict.fromkeys(("state", "x0", "seed"))
    return jax.tree.map(np.array, replace(run, **hidden))
