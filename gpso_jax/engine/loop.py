"""The compiled loop of `solve`, which repeats the step until a rule stops it."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gpso_jax.backend.devices import dealt_out
from gpso_jax.drivers.host import evaluate_by_callback
from gpso_jax.drivers.result import Status
from gpso_jax.engine.hybrid import Hybrid
from gpso_jax.engine.run import Run
from gpso_jax.engine.step import step
from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem, evaluate_traced
from gpso_jax.problem.pytree import is_traced


class Rules(NamedTuple):
    """When to stop. A rule that is None costs nothing."""

    iterations: Any
    target: Any
    patience: Any

    def status(self, problem: Problem, run: Run) -> Any:
        """The rule that applies, or `RUNNING`. Takes traced or NumPy values."""
        choose = jnp.where if is_traced((self, run)) else lambda on, a, b: a if on else b
        status = choose(run.steps > self.iterations, int(Status.ITERATIONS), int(Status.RUNNING))
        if self.patience is not None:
            idle = run.steps - run.improved_at >= self.patience
            status = choose(idle, int(Status.PATIENCE), status)
        if self.target is not None:
            score = run.best.score
            reached = score.cost <= (-self.target if problem.maximize else self.target)
            status = choose(reached & score.feasible, int(Status.TARGET), status)
        return status


def compiled_step(problem: Problem, solver: Hybrid, run: Run, mesh: Mesh | None = None) -> Run:
    """The step, for use inside a compiled program. Host functions are reached by callback."""
    failures = [run.failures]

    def evaluate(vectors: jax.Array) -> Evaluation:
        if problem.host:
            answer, failed = evaluate_by_callback(problem, vectors)
            failures.append(failed)
            return answer
        if mesh is not None:
            return dealt_out(evaluate_traced, problem, vectors, mesh)
        return evaluate_traced(problem, vectors)

    return replace(step(problem, solver, run, evaluate), failures=sum(failures[1:], failures[0]))


def advance(
    problem: Problem,
    solver: Hybrid,
    run: Run,
    rules: Rules,
    steps: Any,
    room: int,
    mesh: Mesh | None,
) -> tuple[Run, jax.Array]:
    """Make up to `steps` steps, at most `room`; also gives the best value after each."""

    def going(carry: tuple[Run, jax.Array, jax.Array]) -> jax.Array:
        run, done, _ = carry
        return (done < steps) & (rules.status(problem, run) == 0)

    def once(carry: tuple[Run, jax.Array, jax.Array]) -> tuple[Run, jax.Array, jax.Array]:
        run, done, history = carry
        run = compiled_step(problem, solver, run, mesh)
        value = run.best.feasible_value(problem)
        return run, done + 1, jax.lax.dynamic_update_index_in_dim(history, value, done, 0)

    run, _, history = jax.lax.while_loop(going, once, (run, jnp.int32(0), jnp.zeros(room, float)))
    return run, history


@partial(jax.jit, static_argnames=("iterations", "mesh"))
def run_to_end(
    problem: Problem, solver: Hybrid, run: Run, rules: Rules, iterations: int, mesh: Mesh | None
) -> tuple[Run, jax.Array]:
    """The whole run as one program. After an early stop, the history repeats the last value."""
    if rules.target is None and rules.patience is None:

        def once(run: Run, _: None) -> tuple[Run, jax.Array]:
            run = compiled_step(problem, solver, run, mesh)
            return run, run.best.feasible_value(problem)

        run, history = jax.lax.scan(once, run, length=iterations + 1)
        return run, history[1:]
    # Under `vmap` a while loop copies all that it carries, so keep its history short.
    room = 32
    run, blocks = jax.lax.scan(
        lambda run, _: advance(problem, solver, run, rules, room, room, mesh),
        run,
        length=iterations // room + 1,
    )
    made = jnp.arange(1, iterations + 1, dtype=jnp.int32) < run.steps
    return run, jnp.where(
        made, blocks.ravel()[1 : iterations + 1], run.best.feasible_value(problem)
    )
