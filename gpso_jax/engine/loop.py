"""The compiled loop of `solve`, which repeats the step until a rule stops it."""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.backend import loops
from gpso_jax.engine.keepers import AuditedMean
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Searcher
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced

Step = Callable[[Problem, Searcher, Run], Run]
"""The step, with a way of evaluating the points."""


class Status(IntEnum):
    """Why a run ended. 8 and 9 take the place of the others when they apply."""

    RUNNING = 0
    ITERATIONS = 1
    MAX_EVALUATIONS = 2
    TARGET = 3
    PATIENCE = 4
    TIME_LIMIT = 5
    CALLBACK = 6
    INTERRUPTED = 7
    NO_FEASIBLE_POINT = 8
    NO_FINITE_VALUE = 9
    EXHAUSTED = 10
    STALLED = 11


class StoppingRules(NamedTuple):
    """When to stop. A rule that is None costs nothing."""

    iterations: Any
    target: Any
    patience: Any

    def status(self, problem: Problem, run: Run) -> Any:
        """The rule that applies, or `RUNNING`. Takes traced or NumPy values."""
        choose = jnp.where if is_traced((self, run)) else lambda on, a, b: a if on else b
        status = choose(run.steps > self.iterations, int(Status.ITERATIONS), int(Status.RUNNING))
        idle, reached = self._met(problem, run, run.best.score.cost)
        for met, rule in ((idle, Status.PATIENCE), (reached, Status.TARGET)):
            if met is not None:
                if run.audit is not None:  # Only a last audit can end a stochastic run.
                    met &= run.audit.final & (run.steps == run.audit.until)
                status = choose(met, int(rule), status)
        return status

    def start_final_audit(self, problem: Problem, searcher: Searcher, run: Run) -> Run:
        """A stochastic run that has just met a rule begins its last audit.

        The calls that made it stop are likely to have been lucky ones.
        """
        audit, best = run.audit, run.best
        if audit is None or best.error is None or (self.target is None and self.patience is None):
            return run
        rules = self._met(problem, run, best.score.cost + 2 * best.error)
        met = reduce(jnp.logical_or, [rule for rule in rules if rule is not None])
        met &= ~audit.final & (run.steps == audit.until)
        until = run.calendar(problem, searcher).early_end(run.steps)
        return replace(run, keeper=AuditedMean(best, audit.begun(met, audit.vector, until, True)))

    def _met(self, problem: Problem, run: Run, cost: Any) -> tuple[Any, Any]:
        """Whether patience has run out, and whether `cost` reaches the target."""
        idle = reached = None
        if self.patience is not None:
            stood = run.steps - run.improved_at if run.audit is None else run.audit.idle
            idle = stood >= self.patience
        if self.target is not None:
            reached = cost <= (-self.target if problem.maximize else self.target)
            reached &= run.best.score.feasible
        return idle, reached


def advance(
    problem: Problem,
    searcher: Searcher,
    run: Run,
    rules: StoppingRules,
    steps: Any,
    most_steps: int,
    step: Step,
    forced: Any = False,
) -> tuple[Run, jax.Array]:
    """Make `steps` steps, or fewer if a rule applies and they are not `forced`.

    Also gives the best value after each, in an array of length `most_steps`.
    """

    def going(carry: tuple[Run, jax.Array, jax.Array]) -> jax.Array:
        run, done, _ = carry
        return (done < steps) & (forced | (rules.status(problem, run) == 0))

    def once(carry: tuple[Run, jax.Array, jax.Array]) -> tuple[Run, jax.Array, jax.Array]:
        run, done, history = carry
        run = rules.start_final_audit(problem, searcher, step(problem, searcher, run))
        value = run.best.feasible_value(problem)
        return run, done + 1, jax.lax.dynamic_update_index_in_dim(history, value, done, 0)

    first = run, jnp.int32(0), jnp.zeros(most_steps, float)
    run, _, history = loops.while_loop(going, once, first)
    return run, history


@partial(jax.jit, static_argnames=("iterations", "step"))
def run_to_end(
    problem: Problem,
    searcher: Searcher,
    run: Run,
    rules: StoppingRules,
    iterations: int,
    step: Step,
) -> tuple[Run, jax.Array]:
    """The whole run as one program. After an early stop, the history repeats the last value."""
    if rules.target is None and rules.patience is None:

        def once(run: Run) -> tuple[Run, jax.Array]:
            run = step(problem, searcher, run)
            return run, run.best.feasible_value(problem)

        run, history = loops.scan(once, run, iterations + 1)
        return run, history[1:]
    # Under `vmap` a while loop copies all that it carries, so keep its history short.
    block = 32
    run, blocks = jax.lax.scan(
        lambda run, _: advance(problem, searcher, run, rules, block, block, step),
        run,
        length=iterations // block + 1,
    )
    made = jnp.arange(1, iterations + 1, dtype=jnp.int32) < run.steps
    return run, jnp.where(
        made, blocks.ravel()[1 : iterations + 1], run.best.feasible_value(problem)
    )
