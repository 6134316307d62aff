"""How many values a host function gives, which only its answers can show."""

from collections.abc import Iterable, Sequence

import numpy as np

from gpso_jax.host.records import TrialRecord
from gpso_jax.problem.answers import ShapeError
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem


class OutputShapes:
    """Learns the numbers of objectives and constraints, and refuses answers that disagree."""

    def __init__(self, problem: Problem) -> None:
        self.counts = problem.known_counts
        """How many inequalities and equalities there are, once an answer has shown it."""
        self.guess = (0, 0)
        """Stands in for `counts` while no answer has had all its values."""
        self.several = problem.objectives is not None
        self.objectives = problem.objectives and problem.objectives.count
        """If there are several, their number, once it is known."""
        self.answered = False
        """Whether any answer has had all its values."""
        self.source = "other points"
        """Where `counts` came from, for messages."""

    @property
    def constraints(self) -> tuple[int, int]:
        """How many inequalities and equalities a batch has room for."""
        return self.counts or self.guess

    def check(self, outputs: Outputs, may_lack_constraints: bool = False) -> None:
        """Learn from the answer at one point. If it raises, it has learnt nothing."""
        counts = len(outputs.ineq), len(outputs.eq)
        objectives = len(outputs.value) if self.several and len(outputs.value) > 1 else None
        if objectives and self.objectives not in (None, objectives):
            fewest, most = sorted([objectives, self.objectives or 0])
            raise ShapeError(f"fun gave {fewest} objectives at one point and {most} at another.")
        if not (counts == self.counts and self.answered):
            self._check_constraints(outputs, counts, may_lack_constraints and not any(counts))
        self.objectives = self.objectives or objectives

    def settle(self, records: Iterable[TrialRecord]) -> None:
        """Before a step: make room for what these trials have, and take silence for an answer."""
        if self.counts is None:
            kept = [(len(record.kept), 0) for record in records if record.kept is not None]
            self.guess = max([self.guess, *kept], key=sum)
            self.counts = self.guess if self.answered and not any(self.guess) else None

    def stack(self, records: Sequence[TrialRecord | None], dtype: np.dtype) -> Outputs:
        """The outputs of a batch, with NaN for whatever a trial lacks."""
        counts, rows = self.constraints, len(records)
        shapes = [(self.objectives or 2,) if self.several else (), counts[:1], counts[1:]]
        value, ineq, eq = (np.full((rows, *shape), np.nan) for shape in shapes)
        for row, record in enumerate(records):
            if record is None:
                continue
            if record.kept is not None and 0 < len(record.kept) <= counts[0]:
                ineq[row, -len(record.kept) :] = record.kept
            if (own := record.outputs) is None:
                continue
            if any(counts) and (len(own.ineq), len(own.eq)) == counts:
                value[row], ineq[row], eq[row] = own
            elif any(counts) or not (len(own.ineq) or len(own.eq)):
                value[row] = own.value
        with np.errstate(over="ignore"):
            return Outputs(*(part.astype(dtype, copy=False) for part in (value, ineq, eq)))

    def _check_constraints(self, outputs: Outputs, counts: tuple[int, int], silent: bool) -> None:
        """A `silent` answer says nothing of constraints, and is infeasible if there are some."""
        gaps = np.isnan(outputs.ineq).any() or np.isnan(outputs.eq).any()
        if gaps or not np.isfinite(outputs.value).all():
            # One NaN may stand for any number of constraints, and no value needs none.
            self.guess = max(self.guess, counts, key=sum)
            return
        if not silent and self.counts is None and (any(counts) or not any(self.guess)):
            self.counts = counts
        elif not silent and counts != self.counts:
            raise ShapeError(
                "Every point must give as many inequalities and equalities: expected "
                f"{self.constraints}, got {counts}. The first numbers are from {self.source}. "
                "Where there is no value, return NaN."
            )
        self.answered = True
