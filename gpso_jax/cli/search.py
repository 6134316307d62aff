"""How long the command line searches a model, and on how many cores."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from gpso_jax.drivers.result import Interrupted, Result, Status
from gpso_jax.drivers.solve import solve
from gpso_jax.problem.problem import Problem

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
) -> Result:
    """Search until more is unlikely to pay, or until `deadline` on the `time.monotonic` clock.

    Two independent runs go side by side, whatever the number of cores, so that a seed gives the
    same answer on every machine of a kind. A limit on evaluations goes to a single run.
    """
    cancelled = threading.Event()
    second: list[Future[Result]] = []

    def run(key: int, callback: Any, progress: bool = False) -> Result:
        return solve(
            problem,
            key=key,
            iterations=_ENDLESS,
            max_evaluations=max_evaluations,
            time_limit=None if deadline is None else max(deadline - time.monotonic(), 0.0),
            callback=callback,
            callback_every=_CHECK_EVERY,
            progress=progress,
        )

    def stops(result: Result) -> bool:
        return cancelled.is_set() or has_stalled(problem, result.history)

    def leads(result: Result) -> bool:
        if not second and max_evaluations is None:  # By now there is a compiled loop to share.
            second.append(pool.submit(run, seed + 2**32, stops))
        return stops(result)

    with ThreadPoolExecutor(1) as pool:
        results = []
        try:
            results.append(run(seed, leads, progress))
            results += [future.result() for future in second]
        except KeyboardInterrupt as interruption:
            cancelled.set()
            if isinstance(interruption, Interrupted):
                results.append(interruption.result)
            if not results:
                raise
            best = _merged(problem, results[:1] + [future.result() for future in second])
            raise Interrupted(best) from None
        finally:
            cancelled.set()
    return _merged(problem, results)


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


def _merged(problem: Problem, results: list[Result]) -> Result:
    """The best of the runs, with the evaluations of all."""

    def rank(result: Result) -> tuple[bool, float]:
        if result.feasible:
            return False, -result.fun if problem.maximize else result.fun
        return True, result.violation if np.isfinite(result.fun) else np.inf

    best = min(results, key=rank)
    status = Status.PATIENCE if best.status == Status.CALLBACK else best.status
    if best.feasible and any(result.status == Status.TIME_LIMIT for result in results):
        status = Status.TIME_LIMIT
    return replace(best, status=status, nfev=sum(result.nfev for result in results))
