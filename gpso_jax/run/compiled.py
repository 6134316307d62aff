"""The two programs of a run outside `jit`: its start, and a stretch of steps."""

import contextlib
import threading
from typing import Any

import jax
import numpy as np

from gpso_jax.backend.compiling import UNOPTIMISED, Option, jitted
from gpso_jax.backend.memory import check_program_fits
from gpso_jax.engine.loop import Rules, advance
from gpso_jax.engine.run import Run
from gpso_jax.problem.problem import Problem
from gpso_jax.run.budget import Setup
from gpso_jax.run.host import without_functions
from gpso_jax.run.steps import CompiledStep

ROOM = 1024
"""The most steps in one stretch."""


class Programs:
    """With `in_place`, a stretch uses up the arrays of the run that it is given."""

    def __init__(
        self, problem: Problem, step: CompiledStep, options: tuple[Option, ...], in_place: bool
    ) -> None:
        self.problem, self.step = problem, step
        self._checked = UNOPTIMISED in options  # Only a tiny step gets that, and it surely fits.
        self._start = jitted(Setup.begun, *options, static_argnames="counts")
        donated = ("run",) if in_place else ()
        self._stretch = jitted(advance, *options, static_argnums=(5, 6), donate_argnames=donated)

    def start(self, setup: Setup, counts: tuple[int, int], rules: Rules) -> Run:
        """A new run. The first time, the stretch is traced while XLA compiles the start."""
        # As NumPy, or the run could hold the user's own arrays and later use them up.
        problem, known = jax.device_get(without_functions(self.problem)), self.problem.functions
        is_new = known.version is not None and not known.version.started
        if is_new and self.step.mesh is None:
            known.version.started = True
            traced = self._start.trace(setup, problem, counts)
            compiler = threading.Thread(target=_compile, args=[traced.lower()])
            compiler.start()
            try:
                self._stretch.trace(*self._arguments(setup, traced.out_info, rules, 1))
            finally:
                compiler.join()
        return self._start(setup, problem, counts)

    def stretch(self, setup: Setup, run: Run, rules: Rules, count: int) -> tuple[Run, jax.Array]:
        """The run after up to `count` steps, and the best value after each."""
        arguments = self._arguments(setup, run, rules, count)
        if not self._checked:
            check_program_fits(self._stretch.lower(*arguments).compile())
            self._checked = True
        return self._stretch(*arguments)

    def _arguments(self, setup: Setup, run: Run, rules: Rules, count: int) -> tuple[Any, ...]:
        searcher = setup.searcher(self.problem, run.counts)
        return self.problem, searcher, run, rules, np.int32(count), ROOM, self.step


def _compile(lowered: Any) -> None:
    with contextlib.suppress(Exception):  # The call raises it again.
        lowered.compile()
