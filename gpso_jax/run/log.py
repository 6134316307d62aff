"""A host run's calls as a table."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from gpso_jax.problem.problem import Problem
from gpso_jax.run.memory import Memory
from gpso_jax.run.records import Record
from gpso_jax.table import Table

_OWN = ("call", "seed", "fun", "feasible", "failure", "seconds")


class Log:
    """The first so many evaluations of a memory. The table is made only if someone asks."""

    def __init__(self, problem: Problem, memory: Memory, evaluations: int) -> None:
        self._space, self._tolerance = problem.space, np.asarray(problem.tolerance)
        self._memory, self._evaluations = memory, evaluations

    def __getstate__(self) -> dict[str, Any]:
        return {"table": self.table}

    @cached_property
    def table(self) -> Table:
        """A row for each point that the function got."""
        records = [r for r in self._memory.records if r.counted_within(self._evaluations)]
        records = [record for record in records if record.outcome.calls]
        if not records:
            return Table([])
        points = self._points(np.concatenate([r.vectors[r.outcome.allowed] for r in records]))
        answers = [record.outcome.answer for record in records if record.outcome.answer]
        counts = [max((answer[part].shape[1] for answer in answers), default=0) for part in (1, 2)]
        names = [f"{k}[{i}]" for k, n in zip(("ineq", "eq"), counts, strict=True) for i in range(n)]
        rows = (row for record in records for row in self._rows(record, names))
        return Table({"call": row["call"]} | x | row for x, row in zip(points, rows, strict=True))

    def _points(self, vectors: np.ndarray) -> Iterator[dict[str, Any]]:
        space = self._space
        leaves = space.structure.flatten_up_to(space.unflatten(vectors.astype(np.float64)))
        columns = [column.tolist() for leaf in leaves for column in leaf.reshape(len(leaf), -1).T]
        names = [name.replace("'", "") for name in space.names()]
        taken = (name in _OWN or name.startswith(("ineq[", "eq[")) for name in names)
        names = [f"x.{name}" for name in names] if any(taken) else names
        return (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))

    def _rows(self, record: Record, names: list[str]) -> Iterator[dict[str, Any]]:
        outcome = record.outcome
        for index in range(outcome.calls):
            row: dict[str, Any] = {"call": record.before + index + 1}
            row |= {} if record.seed is None else {"seed": record.seed}
            row |= {"fun": None, **dict.fromkeys(names), "feasible": False}
            if outcome.answer is not None:
                value, ineq, eq = (part[index] for part in outcome.answer)
                row["fun"] = value
                if len(ineq) + len(eq) == len(names):
                    row |= zip(names, [*ineq, *eq], strict=True)
                    kept = (ineq <= self._tolerance[0]).all() & (
                        abs(eq) <= self._tolerance[1]
                    ).all()
                    row["feasible"] = kept & np.isfinite(value)
            yield row | {"failure": outcome.failure, "seconds": outcome.seconds_of(index)}
