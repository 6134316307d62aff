"""The search in a thread of its own, a round at a time."""

import contextlib
import math
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from gpso_jax.algebraic.nl.build import Algebra
from gpso_jax.algebraic.structure.derivatives import Derivatives
from gpso_jax.algebraic.structure.explorer import Explorer
from gpso_jax.algebraic.structure.lifted import Unsuitable
from gpso_jax.algebraic.structure.lifting import lift
from gpso_jax.algebraic.structure.search import AT_ONCE, Search

_GRACE = 0.2
"""Seconds for a round to end once its time is up."""


class Outcome(NamedTuple):
    """Where a round has left the search."""

    points: np.ndarray
    """Its best, in rows; none unless the first is new."""
    evaluations: int
    """Those since it was last read."""
    resting: bool
    closed: bool


class Rounds:
    """Its threads also keep HiGHS's scheduler, which is set per thread, out of the user's."""

    def __init__(self, explorer: Explorer) -> None:
        self.explorer = explorer
        self._own, self._solvers = (ThreadPoolExecutor(n, "gpso") for n in (1, AT_ONCE))
        self._search = Search(explorer, self._solvers)
        self._round: Future[None] | None = None
        self._read = explorer.best, 0
        """The best point and the evaluations, as they were last read."""

    @classmethod
    def of(cls, algebra: Algebra, seed: list[int]) -> "Rounds | None":
        """None if the model has no lifted form."""
        try:
            with np.errstate(all="ignore"):
                derivatives = Derivatives(lift(algebra.model, algebra.graph, *algebra.boxes.search))
                return cls(Explorer(derivatives, algebra.boxes, np.random.default_rng(seed)))
        except Unsuitable:
            return None

    def start(self, starts: list[Any], work: float, evaluations: float, deadline: float) -> None:
        """Begin a round within these limits. It first searches from points found elsewhere."""
        effort = self.explorer.effort
        effort.most_evaluations, effort.deadline = effort.evaluations + evaluations, deadline

        def search() -> None:
            with np.errstate(all="ignore"):
                for x in starts:
                    self._search.start_from(np.array(x, float))
                self._search.advance(work)

        self._round = self._own.submit(search)

    def closes(self, work: float, deadline: float) -> bool:
        """Whether a round within these limits leaves no room for a better point."""
        self.start([], work, math.inf, deadline)
        self._wait()
        return self._search.closed

    def read(self) -> Outcome:
        """Wait for the round, and take what is new."""
        explorer = self.explorer
        self._wait()
        (before, counted), self._read = self._read, (explorer.best, explorer.effort.evaluations)
        best, size = self._read[0], explorer.model.size
        others = [point for point in explorer.elite.points if point is not best]
        points = [] if best is None or best is before else [best, *others]
        vectors = np.reshape([point.columns[:size] for point in points], (-1, size))
        return Outcome(vectors, self._read[1] - counted, self._search.resting, self._search.closed)

    def stop(self) -> None:
        """End the round under way as soon as it can, and then the threads."""
        self.explorer.effort.deadline = -math.inf
        self._own.shutdown(wait=False)
        if self._round is not None:
            wait([self._round], _GRACE)
        self._solvers.shutdown(wait=False, cancel_futures=True)

    def _wait(self) -> None:
        """For the round, but not for a factorisation that overruns the deadline."""
        seconds = self.explorer.effort.seconds_left() + _GRACE
        if self._round is not None:
            with contextlib.suppress(TimeoutError):
                self._round.result(min(seconds, threading.TIMEOUT_MAX))
