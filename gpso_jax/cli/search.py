"""How long the command line searches a model."""

import time

from gpso_jax.engine.result import Result
from gpso_jax.engine.solve import solve
from gpso_jax.problem.problem import Problem

_ENDLESS = 10**9
_PATIENCE = 500


def search(
    problem: Problem,
    *,
    seed: int,
    deadline: float | None,
    progress: bool,
    max_evaluations: int | None,
) -> Result:
    """Search until more is unlikely to pay, or until `deadline` on the `time.monotonic` clock."""
    return solve(
        problem,
        key=seed,
        iterations=_ENDLESS,
        max_evaluations=max_evaluations,
        patience=_PATIENCE,
        time_limit=None if deadline is None else max(deadline - time.monotonic(), 0.0),
        progress=progress,
    )
