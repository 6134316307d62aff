"""A run inside `jit` or `vmap`: one program, with no Python between its steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gpso_jax.engine.loop import Rules, Status, run_to_end
from gpso_jax.engine.run import Run
from gpso_jax.problem.problem import Problem
from gpso_jax.run.budget import Budget
from gpso_jax.run.steps import CompiledStep


def traced_run(
    problem: Problem, budget: Budget, key: Any, rules: Rules, mesh: Mesh | None, probes: int
) -> tuple[Run, jax.Array, dict[str, Any]]:
    """The run at its end, its history, and the status and counts of its result.

    `probes` evaluations have been made before it.
    """
    setup = budget.setup(key)
    searcher, run = setup.searcher(problem, budget.counts), setup.first_run(problem, budget.counts)
    run, history = run_to_end(problem, searcher, run, rules, budget.iterations, CompiledStep(mesh))
    status = rules.status(problem, run)
    if budget.limited_by_evaluations:
        status = jnp.where(status == int(Status.ITERATIONS), int(Status.MAX_EVALUATIONS), status)
    spared = 0 if run.spared is None else run.spared.astype(int)
    nfev = run.steps.astype(int) * budget.cost + probes - spared
    counts = {"nfev": nfev, "nit": run.steps - 1, "failures": run.failures}
    return run, history, {"status": status.astype(jnp.int32), **counts}
