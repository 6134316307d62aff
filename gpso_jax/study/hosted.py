"""A sweep's runs on a host problem, made in plain Python where no `jit` encloses the sweep."""

from dataclasses import replace

import jax
import numpy as np

from gpso_jax.host.calls import Caller
from gpso_jax.host.trials import TrialTable
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take
from gpso_jax.run.dispatch import make_calls
from gpso_jax.run.options import Options
from gpso_jax.run.plan import Plan
from gpso_jax.run.scheduler import Scheduler
from gpso_jax.study.program import Job, Outcome, keys_of


def run_in_python(job: Job, problem: Problem, plan: Plan, key: jax.Array) -> Outcome:
    """What `run_jobs` gives for the job of one host problem."""
    slots, outcomes, warned = job.slots[:, 0], [], set[str]()
    with working_in(problem.dtype, on_cpu=True):
        keys = np.asarray(keys_of(key, slots[:, 1]))
    steps, cost = job.iterations + 1, plan.evaluations_per_step
    # Only retries could exceed the budget, since a run makes just its planned steps.
    budget = steps * cost if problem.retries else np.inf
    for (setting, _), words in zip(slots, keys, strict=True):
        solver, table = take(job.families[0], setting), TrialTable(problem, can_exhaust=False)
        table.warned = warned
        setup = replace(plan.setup, solver=solver, key=words, fast_draws=job.fast_draws)
        own = plan._replace(setup=setup, max_iterations=job.iterations, max_evaluations=budget)
        scheduler = Scheduler(problem, own, Options(), None, Caller(problem, table))
        make_calls(scheduler)
        best = jax.device_get(scheduler.with_all_answers().best)
        history = np.full(steps, scheduler.feasible_value(best))
        history[: scheduler.now.steps] = scheduler.history[: scheduler.now.steps]
        outcomes.append(Outcome.of(best, history, steps * cost - table.evaluations))
    return Outcome(*(np.stack(parts)[:, None, None, None] for parts in zip(*outcomes, strict=True)))
