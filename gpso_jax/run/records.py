"""A finished call of a host function, and the line of JSON that a checkpoint keeps of it."""

import base64
import dataclasses
import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gpso_jax.problem.outputs import Outputs
from gpso_jax.run.calls import Outcome

_CALL_BYTES, _POINT_BYTES = 2000, 200
"""What Python's own objects take for each call and for each of its points, rounded up."""
_ARRAY = "__array__"


def keys_of(vectors: np.ndarray, seed: int | None = None) -> list[bytes]:
    """What tells one call from another, for each row."""
    rows, tail = np.asarray(vectors, np.float64) + 0.0, b"" if seed is None else b"%d" % seed
    data, size = rows.tobytes(), 8 * rows.shape[1]  # Adding 0 has made −0 and 0 the same.
    return [data[start : start + size] + tail for start in range(0, len(data), size)]


class Record:
    """One call, at one point or at a batch."""

    before = size = 0
    """The evaluations that were counted before it, and the bytes that it took then."""

    def __init__(self, vectors: np.ndarray, seed: int | None, outcome: Outcome) -> None:
        self.vectors, self.seed, self.outcome = vectors, seed, outcome

    @cached_property
    def keys(self) -> list[bytes]:
        """`keys_of` its points."""
        return keys_of(self.vectors, self.seed)

    @property
    def nbytes(self) -> int:
        """About its memory, without `info`."""
        arrays = [self.vectors, self.vectors, self.outcome.kept, *(self.outcome.answer or ())]
        texts = len(vars(self).get("line", b"")) + len(self.outcome.failure or "")
        objects = _CALL_BYTES + _POINT_BYTES * len(self.vectors)
        return objects + texts + 8 * sum(array.size for array in arrays)

    def counted_within(self, evaluations: int) -> bool:
        """Whether it is among the first so many evaluations."""
        return self.before + self.outcome.calls <= evaluations

    def singles(self) -> list["Record"]:
        """A record for each of its points."""
        if len(self.vectors) == 1:
            return [self]
        rows = enumerate(self.vectors)
        return [Record(vector[None], self.seed, self.outcome.row(row)) for row, vector in rows]

    @cached_property
    def line(self) -> bytes:
        """As JSON. The numbers are one block of bytes, which is exact and quick."""
        outcome = self.outcome
        arrays = [self.vectors, outcome.allowed, outcome.kept, *(outcome.answer or ())]
        numbers = np.concatenate([array.ravel() for array in arrays], dtype="<f8")
        fields = {name: getattr(outcome, name) for name in _PLAIN_FIELDS}
        fields |= {"seed": self.seed, "shapes": [array.shape for array in arrays]}
        fields |= {"numbers": base64.b64encode(numbers.tobytes()).decode()}
        try:
            fields["info"] = _plain(outcome.info)
        except RecursionError:
            fields["info"] = None
        return json.dumps(fields).encode()

    @classmethod
    def read(cls, line: bytes) -> "Record":
        """Undo `line`."""
        fields = json.loads(line, object_hook=_with_arrays)
        numbers, shapes = (
            np.frombuffer(base64.b64decode(fields["numbers"]), "<f8"),
            fields["shapes"],
        )
        parts = np.split(numbers, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        vectors, allowed, kept, *answer = map(np.reshape, parts, shapes)
        plain = {name: fields[name] for name in (*_PLAIN_FIELDS, "info")}
        outcome = Outcome(allowed > 0, kept, Outputs(*answer) if answer else None, **plain)
        record = cls(vectors, fields["seed"], outcome)
        vars(record)["line"] = line
        return record


_PLAIN_FIELDS = ("complaint", "bare", "failure", "seconds")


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
