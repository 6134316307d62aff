"""The calls that a run has made of a host function, so that none is paid for twice."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpso_jax.problem.space import Space
from gpso_jax.run.calls import Outcome
from gpso_jax.run.records import Record, keys_of
from gpso_jax.storage.journal import Journal

MOST_BYTES = 256 * 2**20
"""Beyond this the oldest calls are forgotten, by the log too."""


class Memory:
    """Records in the order that they were counted, and those that are paid for but not yet."""

    def __init__(self) -> None:
        self.records: deque[Record] = deque()
        self.pending: list[Record] = []
        """The finished calls of the batch under way."""
        self.prepaid: dict[bytes, list[Record]] = {}
        """Those that a checkpoint holds beyond its last step. They count when asked for."""
        self.journal: Journal | None = None
        self.info: tuple[bytes, Any] = b"", None
        """The best point, and what the function had to say of it. No other `info` is kept."""
        self.said: set[str] = set()
        """The kinds of warning that have been given."""
        self._places: dict[bytes, tuple[Record, int]] = {}
        self._informed: list[Record] = []
        self._bytes = 0
        self._space: tuple[Space | None, float] = None, 0
        """A space, and the number of its points."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"journal": None, "_space": (None, 0)}

    def __contains__(self, key: bytes) -> bool:
        return key in self._places

    def are_new(self, keys: list[bytes]) -> bool:
        """Whether none of the points is known, and none is there twice."""
        return self._places.keys().isdisjoint(keys) and len(set(keys)) == len(keys)

    def recalled(self, key: bytes) -> Outcome:
        """What came of the call at a known point."""
        record, row = self._places[key]
        return record.outcome.row(row)

    def redeemed(self, key: bytes) -> Record:
        """Take out a prepaid call."""
        self.pending.append(self.prepaid[key].pop())
        if not self.prepaid[key]:
            del self.prepaid[key]
        return self.pending[-1]

    def finished(self, record: Record) -> None:
        """Note a call the moment that it returns."""
        self.pending.append(record)
        if self.journal is not None:
            self.journal.append(record.line)

    def count(self, record: Record, before: int) -> None:
        """Add a call to the log, after `before` evaluations."""
        record.before, record.size = before, record.nbytes
        self.records.append(record)
        self._bytes += record.size
        if record.seed is None:
            places = zip(itertools.repeat(record), itertools.count())
            self._places.update(zip(record.keys, places, strict=False))
        if record.outcome.info is not None:
            self._informed.append(record)

    def trim(self) -> None:
        """Forget the oldest calls that there is no room for."""
        while self._bytes > MOST_BYTES:
            oldest = self.records.popleft()
            self._bytes -= oldest.size
            for key in oldest.keys:
                self._places.pop(key, None)

    def keep_info_at(self, best: Any) -> None:
        """Let go of every `info` but that of the best point."""
        (key,) = keys_of(best[None])
        if key != self.info[0]:
            self.info = key, None
        for record in self._informed:
            for row, own in enumerate(keys_of(record.vectors)):
                if own == key and record.outcome.allowed[row]:
                    self.info = key, (record.outcome.row(row).info or [None])[0]
            record.outcome = record.outcome._replace(info=None)
        self._informed.clear()

    def lines(self, evaluations: int) -> tuple[list[bytes], list[bytes]]:
        """For a checkpoint after so many evaluations: the calls that it counts, and the others."""
        counted = [record for record in self.records if record.counted_within(evaluations)]
        rest = [*list(self.records)[len(counted) :], *self.pending]
        rest += itertools.chain(*self.prepaid.values())
        return [record.line for record in counted], [record.line for record in dict.fromkeys(rest)]

    def restore(self, counted: list[bytes], rest: list[bytes], evaluations: int) -> None:
        """Undo `lines`."""
        records = list(map(Record.read, counted))
        before = evaluations - sum(record.outcome.calls for record in records)
        for record in records:
            self.count(record, before)
            before += record.outcome.calls
        for record in map(Record.read, rest):
            for single in record.singles():
                self.prepaid.setdefault(single.keys[0], []).append(single)

    def left_of(self, space: Space) -> float:
        """How many points of a space are not known; infinitely many, unless it is discrete."""
        if space.model is not None:
            return math.inf
        if self._space[0] is not space:
            counts = np.where(space.integer, space.upper - space.lower + 1.0, np.inf)
            self._space = space, math.prod(np.where(space.lower == space.upper, 1, counts).tolist())
        return self._space[1] - len(self._places)

    def unknown(self, space: Space) -> Iterator[np.ndarray]:
        """Those points."""
        ranges = map(np.arange, space.lower, space.upper + 0.5)
        for values in itertools.product(*ranges):
            vector = np.array(values, space.lower.dtype)
            if keys_of(vector[None])[0] not in self:
                yield vector
