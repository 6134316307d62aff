"""How long the command line searches a model."""

import math
from dataclasses import replace

import jax
import numpy as np

from gpso_jax.backend.devices import mesh_of
from gpso_jax.cli.process import BadInput
from gpso_jax.engine.loop import Rules, Status
from gpso_jax.engine.run import key_data
from gpso_jax.problem.problem import Problem, for_solver
from gpso_jax.run.advice import AdvisedDriver, advice_for
from gpso_jax.run.budget import budget_for
from gpso_jax.run.driver import Driver, Watch
from gpso_jax.run.result import Result

_ENDLESS = 10**9
_CHECK_EVERY = 50
_WORTHWHILE = 1e-6
"""A smaller relative gain is polish of the last digits, and no reason to search on."""


def search(
    problem: Problem,
    *,
    seed: int,
    deadline: float | None,
    progress: bool,
    max_evaluations: int | None,
    lanes: int,
) -> Result:
    """Search until more is unlikely to pay, or until `deadline` on the `time.monotonic` clock."""
    problem, key = for_solver(problem), key_data(seed)
    deadline = math.inf if deadline is None else deadline
    algorithm, advice = advice_for(problem, None, key, deadline, max_evaluations is None)
    try:
        budget = budget_for(problem, algorithm, None, _ENDLESS, max_evaluations, lanes=lanes)
    except ValueError as error:
        raise BadInput(str(error)) from None

    def is_spent(result: Result) -> bool:
        if not isinstance(driver, AdvisedDriver):
            return has_stalled(problem, result.history)
        if driver.resting and budget.solver.polish and not driver.closed:
            return has_stalled(problem, result.history)
        return driver.resting

    devices = jax.local_devices()
    used = max(count for count in range(1, len(devices) + 1) if lanes % count == 0)
    watch = Watch(deadline, is_spent, _CHECK_EVERY, progress, None)
    arguments = problem, budget, key, Rules(np.int32(budget.iterations), None, None), watch
    mesh = mesh_of(devices[:used]) if used > 1 else None
    driver = Driver(*arguments, mesh) if advice is None else AdvisedDriver(advice, *arguments, mesh)
    result = driver.solve()
    return replace(result, status=Status.PATIENCE) if result.status == Status.CALLBACK else result


def has_stalled(problem: Problem, history: np.ndarray) -> bool:
    """Whether the best value has stood for long, given the model and how long it took to find."""
    space = problem.space
    # Integers make a search longer. Size makes each step dearer, so small models get more.
    patience = (2500 + 300 * int(space.integer.sum())) * min(1, 100 / space.size)
    patience += 20_000 / (space.size + 1)
    if not np.isfinite(history[-1]):
        return len(history) > 3 * patience
    close = abs(history - history[-1]) <= _WORTHWHILE * max(1, abs(history[-1]))
    found_at = int(close.argmax())
    return len(history) - found_at > max(patience, 2 * found_at)
