"""The table of a run's trials, which counts the host calls and sees that none is repeated."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpso_jax.engine.keepers import Keeper
from gpso_jax.host.records import TrialRecord, keys_of
from gpso_jax.host.shapes import OutputShapes
from gpso_jax.problem.layout import Layout
from gpso_jax.problem.problem import Problem, without_functions
from gpso_jax.storage.journal import Journal

MOST_BYTES = 256 * 2**20
"""The memory for answered trials. Beyond it the oldest are forgotten, by the log too."""
_RECORD_BYTES, _NUMBER_BYTES = 900, 48
"""What a record takes, and what each of its numbers adds, as array, key and text; rounded up."""
_KNOWN_CELLS = 2**36
"""A point counts as a known one if they share a cell of a grid with so many in each range. Reading
a CSV file may change the last digits."""


class TrialTable:
    """Every trial of a run, pending or answered."""

    def __init__(self, problem: Problem, can_exhaust: bool = True) -> None:
        self.problem, self.shapes = without_functions(problem), OutputShapes(problem)
        self.answered: list[TrialRecord] = []
        """In the order of their answers. It only grows, or is replaced, so a log can share it."""
        self.pending: dict[int, TrialRecord] = {}
        """By their numbers."""
        self.unobserved: dict[TrialRecord, None] = {}
        """The trials, pending or answered, that no finished step has shown to the searcher."""
        self.evaluations = self.failures = self.last_number = 0
        self.infos: dict[bytes, Any] = {}
        """The `info` at the points that a result may still report, by their keys."""
        self.journal: Journal | None = None
        self.layout = Layout()
        self.warned: set[str] = set()
        """The kinds of warning that have been given."""
        self._by_key: dict[bytes, TrialRecord] = {}
        self._known: dict[bytes, TrialRecord] = {}
        space = problem.space
        sizes = np.where(space.integer, space.upper - space.lower + 1.0, np.inf)
        sizes = np.where(space.lower == space.upper, 1, sizes).tolist()
        finite = can_exhaust and not (space.model or problem.stochastic)
        self._points = math.prod(sizes) if finite else math.inf

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"journal": None}

    def copy(self) -> "TrialTable":
        """A table that can go on without changing this one. No trial may be pending."""
        other = copy.copy(self)
        containers = list | dict | OutputShapes
        vars(other).update(
            {k: copy.copy(v) for k, v in vars(self).items() if isinstance(v, containers)}
        )
        return other

    @property
    def untried(self) -> float:
        """How many points have had no trial: infinitely many, unless the space is discrete."""
        return self._points - len(self._by_key)

    def untried_vectors(self) -> Iterator[np.ndarray]:
        """The points of a discrete space that have had no trial."""
        space = self.problem.space
        for values in itertools.product(*map(np.arange, space.lower, space.upper + 0.5)):
            vector = np.array(values, space.lower.dtype)
            if keys_of(vector[None])[0] not in self._by_key:
                yield vector

    def records_for(self, vectors: np.ndarray, seeds: list[int] | None) -> list[TrialRecord]:
        """For each row the trial that has that point, or else a new record outside the table."""
        keys = keys_of(vectors)
        if seeds is not None:  # Each row is a call of its own, unless a checkpoint has that call.
            saved: dict[Any, list[TrialRecord]] = {}
            for record in reversed(self.unobserved):
                saved.setdefault((record.key, record.seed), []).append(record)
            rows = zip(vectors, keys, seeds, strict=True)
            return [
                saved[row[1:]].pop() if saved.get(row[1:]) else TrialRecord(*row) for row in rows
            ]
        found: dict[bytes, TrialRecord] = {}
        cells = self._cells(vectors) if self._known else keys
        for vector, key, cell in zip(vectors, keys, cells, strict=True):
            if key not in found:
                old = self._by_key.get(key) or self._known.get(cell)
                found[key] = old or TrialRecord(vector, key)
        return [found[key] for key in keys]

    def issue(self, records: Sequence[TrialRecord]) -> None:
        """Give new records their numbers. They are then pending."""
        for record in records:
            self.last_number = record.number = self.last_number + 1
            self.pending[record.number], self.unobserved[record] = record, None
            if record.seed is None:
                self._by_key.setdefault(record.key, record)
        if self.journal is not None and records:
            self.journal.append(*(record.to_line() for record in records))

    def answer(self, record: TrialRecord, info: Any = None) -> None:
        """Note that a record has its outputs or its failure. One that has a number counts."""
        record.answered, record.guards = True, ()
        if self.journal is not None:
            record.line = record.to_line(info)
        self._enter(record, info)
        if self.journal and record.line and not self.journal.ahead.pop(record.number, None):
            self.journal.append(record.line)

    def retry(self, record: TrialRecord) -> None:
        """Count the failed call of a pending trial, which stays pending under a new number."""
        attempt = copy.copy(record)
        self.answer(attempt)
        del self.unobserved[attempt]
        record.failure, record.seconds = None, None
        record.failed_attempts += 1
        self.issue([record])

    def add_known(self, records: Sequence[TrialRecord]) -> list[TrialRecord]:
        """Take in results of earlier runs. Gives those whose points had had no trial here."""
        if self.shapes.counts is None:
            self.shapes.source = "the columns of known="
        for record in records:
            self.shapes.check(record.outputs)  # type: ignore[arg-type]
        cells = self._cells(np.array([record.vector for record in records]))
        for record, cell in zip(records, cells, strict=True):
            if record.key not in self._by_key and cell not in self._known:
                self.answer(record)
            self._known.setdefault(cell, self._by_key.get(record.key, record))
        return [record for record in records if record.answered]

    def observed(self, records: Iterable[TrialRecord], keeper: Keeper) -> None:
        """Note that a step has shown these to the searcher, and let go of what no result needs."""
        for record in records:
            self.unobserved.pop(record, None)
            record.note = record.position = None
        if self.infos:
            needed = {*keys_of(np.atleast_2d(keeper.vectors)), *(r.key for r in self.unobserved)}
            self.infos = {key: info for key, info in self.infos.items() if key in needed}
        numbers = self.problem.space.vector_size + sum(self.shapes.constraints)
        most = MOST_BYTES // (_RECORD_BYTES + _NUMBER_BYTES * numbers)
        if len(self.answered) > most:
            forgotten = len(self.answered) - 3 * most // 4
            for record in self.answered[:forgotten]:
                self._by_key.pop(record.key, None)
            self.answered = self.answered[forgotten:]

    def lines(self) -> tuple[list[bytes], list[bytes]]:
        """For a checkpoint: the trials that the searcher has observed, and the others."""
        observed = [record for record in self.answered if record not in self.unobserved]
        return tuple(  # type: ignore[return-value]
            [record.line or record.to_line(self.infos.get(record.key)) for record in records]
            for records in (observed, self.unobserved)
        )

    def restore(
        self,
        evaluations: int,
        failures: int,
        observed: list[bytes],
        others: list[bytes],
        journal: list[bytes],
    ) -> list[TrialRecord]:
        """Undo `lines`, given the counts of that moment. Then read a journal; gives its trials."""
        for line in observed:
            del self.unobserved[self._read(line)]
        for line in others:
            self._read(line)
        self.evaluations, self.failures = evaluations, failures  # Some may have been forgotten.
        self.last_number = max(self.last_number, evaluations)
        return [record for record in map(self._read, journal) if record.number]

    @property
    def unobserved_calls(self) -> list[TrialRecord]:
        """The calls that have returned, but that no finished step has shown to the searcher."""
        return [record for record in self.unobserved if record.answered and record.number]

    def _read(self, line: bytes) -> TrialRecord:
        record, info = TrialRecord.from_line(line, self.problem.dtype)
        self.last_number = max(self.last_number, record.number)
        if (asked := self.pending.pop(record.number, None)) is not None:
            del self.unobserved[asked]
        if record.seed is None and (not record.answered or self._by_key.get(record.key) is asked):
            self._by_key[record.key] = record
        if not record.answered:
            self.pending[record.number], self.unobserved[record] = record, None
            return record
        if record.outputs is not None:
            self.shapes.check(record.outputs, may_lack_constraints=True)
        self._enter(record, info)
        return record

    def _enter(self, record: TrialRecord, info: Any) -> None:
        failed = record.is_failure
        # Python acts on Ctrl-C only at a call or a loop, so these lines cannot be parted.
        if record.number in self.pending:
            del self.pending[record.number]
        if record.number:
            self.evaluations, self.failures = self.evaluations + 1, self.failures + failed
        self.unobserved[record] = None
        self.answered.append(record)
        if record.seed is None:
            # Of several answers at one point, which `Optimizer.add` allows, the best stands.
            other = self._by_key.setdefault(record.key, record)
            if other is not record:
                if not other.answered or other.rank(self.problem) <= record.rank(self.problem):
                    return
                self._by_key[record.key] = record
        if info is not None:
            self.infos[record.key] = info

    def _cells(self, vectors: np.ndarray) -> list[bytes]:
        space = self.problem.space
        width = np.maximum(space.high - space.low, np.finfo(vectors.dtype).tiny).astype(float)
        return keys_of(np.round((space.encode(vectors) - space.low) / width * _KNOWN_CELLS))
