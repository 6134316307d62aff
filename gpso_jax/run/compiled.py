"""A run on a traced function outside `jit`: stretches of compiled steps, with Python in between."""

import contextlib
import threading
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gpso_jax.backend.compiling import UNOPTIMISED, jitted
from gpso_jax.backend.devices import agreed, mesh_of, placed
from gpso_jax.backend.memory import check_program_fits
from gpso_jax.engine.loop import Status, advance
from gpso_jax.engine.run import Run
from gpso_jax.problem.problem import Problem, without_functions
from gpso_jax.run.options import Options
from gpso_jax.run.plan import Plan
from gpso_jax.run.progress import Progress, standing
from gpso_jax.run.reporting import report
from gpso_jax.run.session import Moment, Session
from gpso_jax.run.setup import Setup
from gpso_jax.run.steps import CompiledStep, split_of
from gpso_jax.storage.checkpoint import Checkpoint, Counts

_MOST_STEPS = 1024
"""The most steps in one stretch."""
_STRETCH_SECONDS = 0.05
"""The time that a stretch should take, so that limits and Ctrl-C act promptly."""
_LARGE = 2**18
"""From this many coordinates on, the memory that a stretch takes is dear. It then reuses the run's
arrays if nothing else needs them, and lasts longer in proportion."""
_LONGEST_SECONDS = 1.0
"""The time that even a large run's stretch should not exceed."""


class CompiledSession(Session):
    """Answers every row of every batch inside the compiled step."""

    def __init__(
        self, problem: Problem, plan: Plan, options: Options, checkpoint: Checkpoint | None
    ) -> None:
        super().__init__(problem, plan, options, checkpoint)
        self.mesh = None if options.devices is None else mesh_of(options.devices)
        self.searcher, self.rules = plan.setup.searcher(problem, plan.counts), plan.rules
        self._step, flags = CompiledStep(self.mesh), plan.compiler_options(problem)
        self._bulk = plan.setup.lanes * plan.setup.population * problem.space.size / _LARGE
        donated = ("run",) if self._bulk >= 1 and not (checkpoint or problem.objectives) else ()
        self._start = jitted(Setup.begun, *flags, static_argnames="counts")
        self._stretch = jitted(advance, *flags, static_argnums=(5, 6), donate_argnames=donated)
        self._fits = UNOPTIMISED in flags  # Only a tiny step gets that, and it surely fits.
        with self.context():
            run = self._prepared(self._first_run(self._new_run))
            if self.mesh is not None:
                run = placed(run, self.mesh, split_of(run, self._step.shards(self.searcher)))
        saved = checkpoint and checkpoint.saved
        self.now = Moment.of(run, saved.evaluations if saved else 0)
        self.replan()
        if options.progress:
            self.progress = Progress("it", int(self.rules.iterations))

    def status(self) -> Status:
        status = Status(int(self.rules.status(self.problem, self.now.seen)))
        if status == Status.ITERATIONS:
            status = self.plan.status_after_all(int(self.rules.iterations))
        return self.stopped or status

    def counts(self) -> Counts:
        return Counts(self.now.evaluations, 0, self.plan.counts)

    def result(self, status: Status) -> Any:
        _, seen, evaluations = self.now
        run = self.now.run if self.problem.objectives else seen  # Other arrays may be used up.
        history = self.history[1 : max(self.now.steps, 1)]
        fields: Any = {"history": history, "nfev": evaluations, "nit": len(history)}
        with self.context():
            return report(self.problem, self.plan.setup, self.options, run, status, **fields)

    def search(self) -> None:
        """Make stretches of steps until a limit is met."""
        options, length = self.options, 1
        while not self.status():
            steps, began = self.now.steps, time.monotonic()
            late, length = agreed(self.mesh, began >= options.deadline, length)
            if steps and late:
                self.stopped = Status.TIME_LIMIT
                return
            if options.callback is not None:
                length = min(length, options.callback_every - (steps - 1) % options.callback_every)
            self.advance(length)
            ended = time.monotonic()
            wanted = min(max(self._bulk, 1) * _STRETCH_SECONDS, _LONGEST_SECONDS)
            wanted = min(wanted, options.deadline - ended)
            length = int(np.clip(length * wanted / max(ended - began, 1e-6), 1, _MOST_STEPS))
            if self.progress.wanted:
                self.progress.show(
                    self.now.steps - 1, standing(self.now.run.keeper, options.points)
                )
            self._after_steps()

    def advance(self, steps: int) -> None:
        """Make up to so many steps."""
        after, values = self.stretch(steps)
        self._remember(self.now.steps, values)
        self.now = after

    def stretch(self, steps: int, forced: bool = False) -> tuple[Moment, np.ndarray]:
        """The run after up to so many steps, or all if `forced`; and the best value after each."""
        before, arguments = self.now, self._arguments(self.now.run, steps, forced)
        with self.context():
            if not self._fits:
                check_program_fits(self._stretch.lower(*arguments).compile())
                self._fits = True
            run, values = self._stretch(*arguments)
            after = Moment.of(run)
        made = int(after.seen.evaluations_since(before.seen, self.plan.evaluations_per_step))
        after = after._replace(evaluations=before.evaluations + made)
        return after, np.asarray(values)[: after.steps - before.steps]

    def replan(self, kept_back: int = 0) -> None:
        """Plan for the steps that the rest of the budget pays for, less some evaluations."""
        iterations = self.plan.iterations_after(self.now.steps, self.now.evaluations + kept_back)
        self.rules = self.rules._replace(iterations=np.int32(iterations))

    def _prepared(self, run: Run) -> Run:
        """A new or restored run, with whatever else its steps need."""
        return run

    def _new_run(self, start: Any) -> Run:
        """The first time, the stretch is traced while XLA compiles the start."""
        setup, version = replace(self.plan.setup, start=start), self.problem.functions.version
        # As NumPy, or the run could hold the user's own arrays and later use them up.
        arguments = setup, jax.device_get(without_functions(self.problem)), self.plan.counts
        if version is not None and not version.started and self.mesh is None:
            version.started, traced = True, self._start.trace(*arguments)
            compiler = threading.Thread(target=_compile, args=[traced.lower()])
            compiler.start()
            try:
                self._stretch.trace(*self._arguments(self._prepared(traced.out_info), 1, False))
            finally:
                compiler.join()
        return self._start(*arguments)

    def _arguments(self, run: Run, steps: int, forced: bool) -> tuple[Any, ...]:
        given = self.problem, self.searcher, run, self.rules, np.int32(steps)
        return *given, _MOST_STEPS, self._step, np.bool_(forced)


def _compile(lowered: Any) -> None:
    with contextlib.suppress(Exception):  # The call raises it again.
        lowered.compile()
