"""What a search has spent, and what it may."""

import math
import time
from dataclasses import dataclass

_LAST_ITERATION = 12
"""The most evaluations between two looks at the limits."""


@dataclass
class Effort:
    """`work` is worked out from sizes and counts, not read from a clock, so that a run repeats."""

    evaluations: int = 0
    work: float = 0.0
    """In microseconds of a typical core."""
    most_evaluations: float = math.inf
    deadline: float = math.inf
    """On the clock of `time.monotonic`. Moving it into the past stops all solvers."""

    def seconds_left(self) -> float:
        """The time until the deadline."""
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def spent(self) -> bool:
        """Whether a limit leaves no room for more."""
        return self.evaluations + _LAST_ITERATION > self.most_evaluations or not self.seconds_left()
