"""How long the command line searches a model."""

import time
from dataclasses import replace

import jax
import numpy as np

from gpso_jax.cli.process import BadInput
from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import key_data
from gpso_jax.problem.problem import Problem
from gpso_jax.run.compiled import CompiledSession
from gpso_jax.run.options import Options
from gpso_jax.run.result import Result
from gpso_jax.run.starting import open_session
from gpso_jax.run.structure import StructureSession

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

    def is_spent(result: Result) -> bool:
        if not isinstance(session, StructureSession):
            return has_stalled(problem, result.history)
        if session.resting and session.plan.setup.solver.polish and not session.closed:
            return has_stalled(problem, result.history)
        return session.resting

    devices = jax.local_devices()
    used = max(count for count in range(1, len(devices) + 1) if lanes % count == 0)
    options = Options(
        lanes=lanes,
        iterations=_ENDLESS,
        max_evaluations=max_evaluations,
        time_limit=None if deadline is None else max(deadline - time.monotonic(), 0),
        callback=is_spent,
        callback_every=_CHECK_EVERY,
        progress=progress,
        # The command keeps off an accelerator unless the environment names one.
        devices=devices[:used] if used > 1 or devices[0].platform != "cpu" else None,
    )
    try:
        session = open_session(problem, key_data(seed), options)
    except ValueError as error:
        raise BadInput(str(error)) from None
    assert isinstance(session, CompiledSession)
    result = session.finish(session.search)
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
