"""How a host run spends its budget, given that a repeated or ruled-out point costs nothing."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import Run
from gpso_jax.problem.space import Space
from gpso_jax.run.budget import Budget
from gpso_jax.run.memory import Memory
from gpso_jax.storage.checkpoint import Saved

_STUCK = 500
"""After so many steps in a row without a call, the search has only known points left to offer.
Restarts come sooner."""
_SLOWEST = 20
"""Nor does a run make more than that beyond this many times its planned steps."""
_LISTING = 20
"""After so many, the rest of a discrete space is evaluated, if the budget pays for all of it."""
_MOST_LISTED = 10_000


class Spending(NamedTuple):
    """A run that goes on until `budget.most` real calls are made."""

    budget: Budget
    space: Space
    memory: Memory

    def status(self, steps: int, saved: Saved) -> Status:
        """Whether the budget or the repetitions end the run."""
        if self._left(saved) <= 0:
            return Status.MAX_EVALUATIONS
        stuck = saved.idle >= _STUCK or steps > _SLOWEST * self.budget.iterations + _STUCK
        return Status.STALLED if stuck else Status.RUNNING

    def replanned(self, run: Run, steps: int, saved: Saved) -> Run:
        """The run, which plans for the steps that the remaining calls pay for."""
        planned = min(max(steps, steps - 1 + self._left(saved) // self.budget.cost), 2**31 - 2)
        iterations: Any = np.int32(planned)
        return replace(run, iterations=iterations)

    def rest(self, saved: Saved) -> np.ndarray | None:
        """The vectors to evaluate in place of the searcher's, if it is time to list the rest."""
        affordable = min(self._left(saved), _MOST_LISTED)
        if saved.idle < _LISTING or self.memory.left_of(self.space) > affordable:
            return None
        return np.array(list(self.memory.unknown(self.space)))

    def _left(self, saved: Saved) -> int:
        return (self.budget.most or 0) - saved.evaluations
