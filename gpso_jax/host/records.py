"""The record of one trial, and the line of JSON that a checkpoint keeps of it."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem

_ARRAY = "__array__"


def keys_of(vectors: np.ndarray) -> list[bytes]:
    """What tells one point from another, for each row."""
    rows = np.asarray(vectors, np.float64) + 0.0  # Adding 0 makes −0 and 0 the same.
    data, size = rows.tobytes(), 8 * rows.shape[1]
    return [data[start : start + size] for start in range(0, len(data), size)]


class TrialRecord:
    """A point on its way from being suggested to being answered. The defaults below are shared."""

    number = 0
    """Its place among the run's calls, from 1. A known or ruled-out point is no call, and has 0."""
    answered = False
    outputs: Outputs | None = None
    """For this one point; None if the call failed or was never made."""
    kept: np.ndarray | None = None
    """The last inequalities, which are those of the `keep_feasible` constraints that were asked."""
    guards: Any = ()
    """All that those constraints gave, if they allow the point."""
    failure: str | None = None
    """Why the call failed, in one line."""
    seconds: float | None = None
    failed_attempts = 0
    position: np.ndarray | None = None
    """As the searcher suggested it."""
    row: int | None = None
    """The row of the batch that it was suggested for."""
    note: Any = None
    """What the searcher wants back with the answer."""
    line: bytes | None = None
    """`to_line`, once it is answered in a run that has a checkpoint."""

    def __init__(self, vector: np.ndarray, key: bytes, seed: int | None = None) -> None:
        self.vector, self.key, self.seed = vector, key, seed

    @classmethod
    def at(cls, vector: np.ndarray, seed: int | None = None) -> "TrialRecord":
        """A record without an answer."""
        return cls(vector, keys_of(vector[None])[0], seed)

    @property
    def is_failure(self) -> bool:
        """Whether the call failed, or is left out of a stochastic problem's means."""
        if self.seed is None or self.outputs is None:
            return self.failure is not None
        value, ineq, eq = self.outputs
        return not (np.isfinite(value).all() and (ineq < np.inf).all() and np.isfinite(eq).all())

    def rank(self, problem: Problem) -> tuple[float, float]:
        """The violation beyond the tolerance and then the cost, as a `Score` has them."""
        if self.outputs is None or not np.isfinite(self.outputs.value).all():
            return math.inf, math.inf
        (value, ineq, eq), tolerance = self.outputs, np.asarray(problem.tolerance)
        excess = np.maximum(np.concatenate([ineq - tolerance[0], abs(eq) - tolerance[1]]), 0).sum()
        cost = 0.0 if np.ndim(value) else -value if problem.maximize else value
        return math.inf if np.isnan(excess) else float(excess), float(cost)

    def to_line(self, info: Any = None) -> bytes:
        """As JSON, whose numbers Python reads back exactly."""
        fields = {"number": self.number, "vector": self.vector.tolist(), "seed": self.seed}
        if self.answered:
            outputs = self.outputs and [np.asarray(part).tolist() for part in self.outputs]
            kept = None if self.kept is None else self.kept.tolist()
            fields |= {"outputs": outputs, "kept": kept, "failure": self.failure}
            try:
                fields |= {"seconds": self.seconds, "info": _plain(info)}
            except RecursionError:
                fields |= {"seconds": self.seconds, "info": None}
        return json.dumps(fields).encode()

    @classmethod
    def from_line(cls, line: bytes, dtype: np.dtype) -> tuple["TrialRecord", Any]:
        """Undo `to_line`. Also gives the `info`."""
        fields = json.loads(line, object_hook=_with_arrays)
        record = cls.at(np.array(fields["vector"], dtype), fields["seed"])
        record.number = fields["number"]
        if "outputs" in fields:
            outputs, kept = fields["outputs"], fields["kept"]
            record.outputs = outputs and Outputs(*(np.array(part, float)[()] for part in outputs))
            record.kept = None if kept is None else np.array(kept, float)
            record.answered, record.line = True, line
            record.failure, record.seconds = fields["failure"], fields["seconds"]
        return record, fields.get("info")


def _plain(info: Any) -> Any:
    """What JSON can hold of `info`. Classes become dicts of their fields, and the rest None."""
    if isinstance(info, np.generic):
        info = info.item()
    if info is None or isinstance(info, str | int | float):
        return info
    if hasattr(info, "_asdict"):
        info = info._asdict()
    elif dataclasses.is_dataclass(info):
        info = {field.name: getattr(info, field.name) for field in dataclasses.fields(info)}
    if isinstance(info, Mapping):
        return {str(key): _plain(value) for key, value in info.items()}
    if isinstance(info, list | tuple):
        return list(map(_plain, info))
    if getattr(getattr(info, "dtype", None), "kind", "O") in "biuf":
        return {_ARRAY: np.asarray(info).tolist()}
    return None


def _with_arrays(fields: dict[str, Any]) -> Any:
    return np.array(fields[_ARRAY]) if fields.keys() == {_ARRAY} else fields
