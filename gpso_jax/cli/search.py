"""How long the command line searches a model, and on how many cores."""

import time
from dataclasses import replace

import jax
import numpy as np

from gpso_jax.backend.compiling import usable_cores
from gpso_jax.cli.process import BadInput
from gpso_jax.drivers.budget import budget_for
from gpso_jax.drivers.result import Result
from gpso_jax.drivers.solve import solve
from gpso_jax.engine.loop import Status
from gpso_jax.problem.problem import Problem

_ENDLESS = 10**9
_CHECK_EVERY = 50
_WORTHWHILE = 1e-6
"""A smaller relative gain is polish of the last digits, and no reason to search on."""
_USUAL_LANES = (2, 8)
"""The least and most by default. Lanes wait for each other at every step, which many cores feel."""


def search(
    problem: Problem,
    *,
    seed: int,
    deadline: float | None,
    progress: bool,
    max_evaluations: int | None,
    lanes: int | None,
) -> Result:
    """Search until more is unlikely to pay, or until `deadline` on the `time.monotonic` clock.

    By default each core has a lane, but a limit on evaluations goes to a single one.
    """
    if lanes is None:
        lanes = 1 if max_evaluations else int(np.clip(usable_cores(), *_USUAL_LANES))
    try:
        budget_for(problem, None, None, _ENDLESS, max_evaluations, lanes=lanes)
    except ValueError as error:
        raise BadInput(str(error)) from None
    devices = jax.local_devices()
    used = max(count for count in range(1, len(devices) + 1) if lanes % count == 0)
    result = solve(
        problem,
        key=seed,
        lanes=lanes,
        iterations=_ENDLESS,
        max_evaluations=max_evaluations,
        time_limit=None if deadline is None else max(deadline - time.monotonic(), 0.0),
        callback=lambda result: has_stalled(problem, result.history),
        callback_every=_CHECK_EVERY,
        progress=progress,
        devices=devices[:used] if used > 1 else None,
    )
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
