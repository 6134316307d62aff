"""Reading `known=`: the results of earlier runs, in the columns of a log."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpso_jax.host.log import constraint_columns, objective_columns, variable_columns
from gpso_jax.host.records import TrialRecord
from gpso_jax.problem.answers import is_missing
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.objectives import MOST
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.space import Space
from gpso_jax.problem.start import flatten
from gpso_jax.table import inert_cell, plain_cell

_ROUNDING = 1e-12
"""The relative error that a number may have after its way through a text file."""
_READ_AS_MISSING = {"", "None", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "#N/A"}
"""Texts that `pandas.read_csv` turns into NaN."""


def known_records(problem: Problem, known: Any) -> list[TrialRecord]:
    """The rows that lie in the problem's space, as records with their outputs, the best first."""
    if problem.stochastic:
        raise ValueError(
            "known= and add do not go with stochastic=True, since single calls say too little of a "
            "mean. Pass the best point as x0."
        )
    if problem.space.model is not None:
        raise ValueError("known= and add do not go with a model from a file. Pass a point as x0.")
    rows = _rows_of(known)
    if not rows:
        return []
    if problem.objectives is not None and problem.objectives.count is None:
        count = max(_count(rows[0], lambda i: f"f{i + 1}", MOST), 2)
        problem = problem.with_objectives(problem.objectives._replace(count=count))
    counts = _constraint_counts(problem, rows[0])
    variables, objectives = variable_columns(problem), objective_columns(problem)
    numbers, records = [*objectives, *constraint_columns(counts)], []
    for index, row in enumerate(rows):
        if missing := [name for name in (*variables, *numbers) if name not in row]:
            raise ValueError(
                f"known= lacks the column {missing[0]!r} in row {index}. It needs the columns of a "
                f"log: {[*variables, *numbers]}."
            )
        values = np.array([_number(row, name, index) for name in numbers])
        vector = _vector(problem.space, row, variables, index)
        if vector is not None:
            value, ineq, eq = np.split(values, np.cumsum([len(objectives), counts[0]]))
            records.append(TrialRecord.at(vector))
            records[-1].outputs = Outputs(value if problem.objectives else value[0], ineq, eq)
    if not records:
        message = f"None of the {len(rows)} rows of known= lies in the space, so none is used."
        warnings.warn(message, stacklevel=callers_level())
    return sorted(records, key=lambda record: record.rank(problem))


def _rows_of(known: Any) -> list[Mapping[str, Any]]:
    rows = known.to_dict("records") if hasattr(known, "iterrows") else known
    rows = list(rows) if np.iterable(rows) and not isinstance(rows, str | Mapping) else [None]
    if not all(isinstance(row, Mapping) for row in rows):
        raise TypeError(
            "known= must be a result's log, a DataFrame, or a list with a dict for each point, "
            f"not a {type(known).__name__}."
        )
    return rows


def _count(row: Mapping[str, Any], name: Any, most: int) -> int:
    """How many of a series of columns there are, by the last that is present."""
    return max((index + 1 for index in range(most) if name(index) in row), default=0)


def _constraint_counts(problem: Problem, row: Mapping[str, Any]) -> tuple[int, int]:
    """The numbers of columns that the table must have, as far as the problem tells them."""
    ineq, eq = (_count(row, f"{kind}[{{}}]".format, 2 * len(row)) for kind in ("ineq", "eq"))
    functions = problem.functions
    least = problem.known_counts or (len(functions.ineq.value), len(functions.eq.value))
    if functions.ranges and not ineq + eq + sum(least):
        least = (1, 0)
    if problem.known_counts is not None and (ineq > least[0] or eq > least[1]):
        raise ValueError(
            f"known= has columns for {ineq} inequalities and {eq} equalities, but the problem has "
            f"{least[0]} and {least[1]}."
        )
    return max(ineq, least[0]), max(eq, least[1])


def _number(row: Mapping[str, Any], name: str, index: int) -> float:
    try:
        return math.nan if is_missing(row[name]) or row[name] == "" else float(row[name])
    except (TypeError, ValueError):
        message = f"known= has {row[name]!r} for {name!r} in row {index}, which is no number."
        raise ValueError(message) from None


def _vector(space: Space, row: Mapping[str, Any], names: list[str], index: int) -> Any:
    """The vector of a row, or None if that lies outside the space."""
    leaves, rest = [], iter(names)
    for slot in space.slots:
        own = [next(rest) for _ in range(math.prod(slot.shape))]
        if slot.labels is None:
            leaves.append(np.reshape([_number(row, name, index) for name in own], slot.shape))
            if np.isnan(leaves[-1]).any():
                raise ValueError(f"known= has no value for variable {slot.name} in row {index}.")
        elif found := _labels_like([label.value for label in slot.labels], row[own[0]]):
            leaves.append(found[0])
        else:
            return None
    try:
        (vector,) = flatten(space, space.point(leaves))
    except ValueError:  # It is none of a variable's steps or choices.
        return None
    inside = np.clip(vector, space.lower, space.upper)
    rounding = max(_ROUNDING, float(np.finfo(space.lower.dtype).eps))
    whole = (inside == np.round(inside)) | ~space.integer
    fits = whole.all() and np.allclose(inside, vector, rtol=rounding, atol=0)
    return inside.astype(space.lower.dtype) if fits else None


def _labels_like(labels: Sequence[Any], cell: Any) -> list[Any]:
    """The labels that a cell may stand for, the likeliest first. A table may hold them as text."""
    if is_missing(cell) or (isinstance(cell, float) and math.isnan(cell)):
        unreadable = [label for label in labels if str(label) in _READ_AS_MISSING]
        return sorted(unreadable, key=lambda label: label is not None)
    text, texts = str(plain_cell(cell)), [str(plain_cell(label)) for label in labels]
    same = [
        label for label, own in zip(labels, texts, strict=True) if text in (own, inert_cell(own))
    ]
    same.sort(key=lambda label: type(label) is not type(cell))
    return same + [x for x in labels if math.isclose(_float(x), _float(cell), rel_tol=_ROUNDING)]


def _float(value: Any) -> float:
    try:
        return float(value) if isinstance(value, str) or not np.ndim(value) else math.nan
    except (TypeError, ValueError):
        return math.nan
