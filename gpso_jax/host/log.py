"""A run's calls as a table."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from gpso_jax.host.records import TrialRecord
from gpso_jax.host.trials import TrialTable
from gpso_jax.problem.problem import Problem, without_functions
from gpso_jax.table import Table

_OWN_COLUMNS = ("call", "seed", "fun", "feasible", "failure", "seconds")


def objective_columns(problem: Problem) -> tuple[str, ...]:
    """The names of a log's columns for the objectives."""
    if problem.objectives is None:
        return ("fun",)
    own = set(_OWN_COLUMNS) - {"fun"}
    return tuple(f"fun.{name}" if name in own else name for name in problem.objectives.names)


def variable_columns(problem: Problem) -> list[str]:
    """The names of a log's columns for the entries of a vector."""
    names = [name.replace("'", "") for name in problem.space.names()]
    others = (*_OWN_COLUMNS, *objective_columns(problem))
    clash = any(name in others or name.startswith(("ineq[", "eq[")) for name in names)
    return [f"x.{name}" for name in names] if clash else names


def constraint_columns(counts: tuple[int, int]) -> list[str]:
    """The names of a log's columns for the inequalities and equalities."""
    return [
        f"{kind}[{i}]" for kind, n in zip(("ineq", "eq"), counts, strict=True) for i in range(n)
    ]


class Log:
    """The calls that a table has now. Their rows are made only if someone asks."""

    def __init__(self, problem: Problem, trials: TrialTable) -> None:
        self._problem, self._counts = without_functions(problem), trials.shapes.constraints
        self._objectives, self._variables = objective_columns(problem), variable_columns(problem)
        self._answered, self._length = trials.answered, len(trials.answered)

    def __getstate__(self) -> dict[str, Any]:
        return {"table": self.table}

    @cached_property
    def table(self) -> Table:
        """A row for each point that the function got, in the order of their numbers."""
        calls = [record for record in self._answered[: self._length] if record.number]
        calls.sort(key=lambda record: record.number)
        if not calls:
            return Table([])
        points = self._points(np.array([record.vector for record in calls], np.float64))
        rows = zip(calls, points, strict=True)
        return Table({"call": record.number} | x | self._answer(record) for record, x in rows)

    def _points(self, vectors: np.ndarray) -> Iterator[dict[str, Any]]:
        space = self._problem.space
        leaves = space.structure.flatten_up_to(space.unflatten(vectors))
        columns = [column.tolist() for leaf in leaves for column in leaf.reshape(len(leaf), -1).T]
        return (dict(zip(self._variables, row, strict=True)) for row in zip(*columns, strict=True))

    def _answer(self, record: TrialRecord) -> dict[str, Any]:
        constraints = constraint_columns(self._counts)
        row: dict[str, Any] = {} if record.seed is None else {"seed": record.seed}
        row |= dict.fromkeys((*self._objectives, *constraints)) | {"feasible": False}
        if (outputs := record.outputs) is not None:
            values = np.broadcast_to(outputs.value, len(self._objectives))
            row |= zip(self._objectives, values, strict=True)
            if outputs.counts == self._counts:
                row |= zip(constraints, [*outputs.ineq, *outputs.eq], strict=True)
                row["feasible"] = record.rank(self._problem)[0] == 0
        return row | {"failure": record.failure, "seconds": record.seconds}
