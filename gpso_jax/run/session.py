"""A run outside `jit`: its state between steps, its history, its checkpoint and its result.

`compiled.CompiledSession` advances it by stretches of compiled steps, and `scheduler.Scheduler` by
single trials.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from gpso_jax.backend.devices import agreed, gathered
from gpso_jax.engine.keepers import AuditedMean, BestPoint
from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import Run
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import USE_64_BITS
from gpso_jax.run.options import Options
from gpso_jax.run.plan import Plan
from gpso_jax.run.progress import Progress
from gpso_jax.run.result import Interrupted
from gpso_jax.storage.checkpoint import Checkpoint, Counts

_FEW_STEPS = 10
"""After so many steps, a search that has found nothing better deserves an explanation."""
_SAVING_SHARE = 0.05
"""The share of the time that may go into checkpoints."""


class Moment(NamedTuple):
    """A run between two steps. It is replaced whole, so Ctrl-C never finds it half updated."""

    run: Run
    seen: Run
    """The few parts of `run` that Python looks at, as NumPy values."""
    evaluations: int = 0
    """Those of compiled steps. A table of trials counts its own."""

    @classmethod
    def of(cls, run: Run, evaluations: int = 0) -> "Moment":
        """For a run whose arrays are on a device."""
        hidden: Any = dict.fromkeys(("state", "x0", "seed", "offered"))
        is_small = isinstance(run.keeper, BestPoint | AuditedMean)
        keeper = run.keeper if is_small else _best(run.keeper)
        return cls(run, jax.tree.map(np.array, replace(run, keeper=keeper, **hidden)), evaluations)

    @property
    def steps(self) -> int:
        """The steps made, the one on the starting points included."""
        return int(self.seen.steps)


_best = jax.jit(lambda keeper: keeper.best)


class Session:
    """What all runs outside `jit` share. A subclass sets `now`, and says how to go on."""

    now: Moment
    mesh: Mesh | None = None

    def __init__(
        self, problem: Problem, plan: Plan, options: Options, checkpoint: Checkpoint | None
    ) -> None:
        self.problem, self.plan, self.options, self.checkpoint = problem, plan, options, checkpoint
        self.history = np.zeros(64, problem.dtype)
        """The best feasible value after each step. Entries beyond `now.steps` mean nothing."""
        self.stopped = Status.RUNNING
        """Set by the callback or the clock."""
        self.progress = Progress()
        self._next_save, self._saved = 0.0, (0, 0)

    def context(self) -> AbstractContextManager[None]:
        """JAX's settings for the search. The user's own code is called outside of them."""
        return working_in(self.problem.dtype, stays_on_cpu(self.problem, self.options))

    def status(self) -> Status:
        """The limit that is met, or `RUNNING`."""
        raise NotImplementedError

    def counts(self) -> Counts:
        """The evaluations and failures so far, and all else that a checkpoint's header counts."""
        raise NotImplementedError

    def result(self, status: Status) -> Any:
        """The `Result` or `Front` so far."""
        raise NotImplementedError

    def finish(self, search: Callable[[], None]) -> Any:
        """The result once `search` has returned. An exception gets the result so far."""
        try:
            try:
                with self.progress:
                    search()
            finally:
                self.close()
        except KeyboardInterrupt:
            raise Interrupted(self.result(Status.INTERRUPTED)) from None
        except BaseException as error:
            with suppress(Exception):  # The user must see the first error, whatever follows.
                error.result = self.result(Status.INTERRUPTED)  # type: ignore[attr-defined]
            raise
        _warn_if_rounded_flat(self.now.seen)
        _warn_if_calls_left_out(self.now.seen)
        return self.result(self.status())

    def close(self) -> None:
        """Save what is new, and release the checkpoint."""
        if self.checkpoint is not None:
            with self.checkpoint:
                self.save()

    def save(self) -> None:
        """Write the checkpoint, unless it holds all that there is."""
        began, counts = time.monotonic(), self.counts()
        if self.checkpoint is None or not self._has_news(counts):
            return
        run, history = gathered(self._run_to_save()), self.history[: self.now.steps]
        if jax.process_index() == 0 or self.mesh is None:
            self.checkpoint.save(run, history, counts, self._trials_to_save())
        self._saved = self.now.steps, counts.evaluations
        self._next_save = began + (time.monotonic() - began) / _SAVING_SHARE

    def _has_news(self, counts: Counts) -> bool:
        return self._saved != (self.now.steps, counts.evaluations)

    def _run_to_save(self) -> Run:
        return self.now.run

    def _trials_to_save(self) -> Any:
        return None

    def _first_run(self, start: Callable[[Any], Run]) -> Run:
        """A new run, or the checkpoint's. `start(vectors)` gives a new one from those points."""
        if self.checkpoint is None or self.checkpoint.saved is None:
            return start(self.plan.setup.start)
        run, history = self.checkpoint.restore(start, self.plan.setup.start)
        self._remember(0, history)
        self._saved = int(run.steps), self.checkpoint.saved.evaluations
        return run

    def _remember(self, first_step: int, values: Any) -> None:
        stop = first_step + len(values)
        if stop > len(self.history):
            self.history = np.resize(self.history, 2 * stop)
        self.history[first_step:stop] = values

    def _after_steps(self) -> None:
        """Save if it is time to, and call the callback if it is due."""
        if self.checkpoint and agreed(self.mesh, time.monotonic() >= self._next_save)[0]:
            self.save()
        callback, iteration = self.options.callback, self.now.steps - 1
        if (
            callback is None
            or self.stopped
            or not iteration
            or iteration % self.options.callback_every
        ):
            return
        try:
            answer = callback(self.result(Status.RUNNING))
        except StopIteration:
            answer = True
        if answer and np.asarray(answer).dtype != bool:  # Such as what `file.write` gives.
            message = f"The callback stopped the run by returning {answer!r}. Return None to go on."
            warnings.warn(message, stacklevel=callers_level())
        self.stopped = Status.CALLBACK if answer else Status.RUNNING


def stays_on_cpu(problem: Problem, options: Options) -> bool:
    """Whether the search is too fine-grained for an accelerator, and the user has chosen none."""
    chosen = options.devices is not None or jax.config.values["jax_default_device"] is not None
    return problem.host or (problem.space.model is not None and not chosen)


def _warn_if_calls_left_out(seen: Run) -> None:
    tally = seen.audit and seen.audit.tally
    if tally and tally.answers < tally.calls and seen.best.score.feasible:
        warnings.warn(
            f"{tally.calls - tally.answers:.0f} of the {tally.calls:.0f} calls that judged x "
            "failed or gave NaN or infinity, and are left out of its means. If failing is itself a "
            "cost, return that cost.",
            stacklevel=callers_level(),
        )


def _warn_if_rounded_flat(seen: Run) -> None:
    value = seen.best.value
    stood = seen.improved_at <= 1 and seen.steps > _FEW_STEPS and seen.audit is None
    if stood and value.dtype == np.float32 and np.spacing(abs(value)) >= 1:
        warnings.warn(
            f"No point beat the starting ones. 32 bits round values near {value:g} to multiples of "
            f"{np.spacing(abs(value)):g}: subtract the constant part, or {USE_64_BITS}.",
            stacklevel=callers_level(),
        )
