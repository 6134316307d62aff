"""Evaluating functions that JAX cannot trace."""

import sys
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.functions import Call, Functions, ShapeError
from gpso_jax.problem.layout import Layout
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.precision import as_the_user_set
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced
from gpso_jax.run.calls import Job, Outcome, run_all, seeds_of
from gpso_jax.run.memory import Memory
from gpso_jax.run.records import Record, keys_of
from gpso_jax.run.series import Series, suits

_PROBES = 21
"""The most evaluations to spend on finding the number of constraints."""


class HostEvaluator:
    """Evaluates batches of vectors in plain Python, and counts the calls.

    After Ctrl-C it calls nothing more and answers NaN, so that the step under way can still keep
    the best of the points that were finished. So it does for the points beyond `most`. With
    a memory, it calls for no point twice.
    """

    def __init__(
        self,
        problem: Problem,
        executor: Executor | None = None,
        memory: Memory | None = None,
        said: set[str] | None = None,
    ) -> None:
        self.problem, self.executor, self.memory = problem, executor, memory
        self.said = said if said is not None else set() if memory is None else memory.said
        """The kinds of warning that have been given."""
        self.most, self.cut_short = sys.maxsize, False
        """The most evaluations, and whether a batch has had points left over."""
        self.counts = problem.known_counts
        """How many inequalities and equalities there are, once a call has shown it."""
        self.evaluations = self.failures = 0
        self.interrupted, self.layout = False, Layout()
        self.complaint: str | None = None
        """What a call got wrong that is allowed at some points, but not at all of them."""
        self.answered = False
        """Whether any point has had all its values."""
        self.guess = (0, 0)
        """Stands in for `counts` while no point has had all its values."""

    @property
    def shape(self) -> tuple[int, int]:
        """How many inequalities and equalities an answer has for now."""
        return self.counts or self.guess

    def __call__(self, vectors: Any, keys: Any = None) -> Outputs:
        vectors, memory = np.asarray(vectors), self.memory
        seeds = [None] * len(vectors) if keys is None else seeds_of(keys).tolist()
        records: dict[int, Record] = {}
        call = self.problem.functions.bind(self.problem.space.order)
        self._call = call._replace(layout=self.layout)
        rows, repeats, names = self._sorted(vectors, seeds, records)
        size = (self.problem.batch_size or len(vectors)) if self.problem.vectorized else 1
        size = size if len(set(seeds)) == 1 else 1  # A call has one seed.
        places = {row: [row] for row in records}
        try:
            with as_the_user_set():
                # Where a point is ruled out, the budget has room for another.
                while rows and not self.interrupted and (room := self._room(records)) > 0:
                    now, rows = rows[:room], rows[room:]
                    now = self._in_series(vectors, now, records, places)
                    parts = {now[i]: now[i : i + size] for i in range(0, len(now), size)}
                    places |= parts
                    self._run({i: (vectors[part], seeds[i]) for i, part in parts.items()}, records)
        except KeyboardInterrupt:
            self.interrupted = True
        self.cut_short |= bool(rows)
        self.evaluations, self.layout.repeats = self.evaluations + self.layout.repeats, 0
        outcomes = []
        for first, record in sorted(records.items()):
            outcomes.append((places[first], record.outcome))
            self._count(record)
        if memory is not None:
            outcomes += [
                ([row], memory.recalled(names[row])) for row in repeats if names[row] in memory
            ]
            memory.pending.clear()
            memory.trim()
        return self.joined(outcomes, len(vectors))

    def joined(self, outcomes: list[tuple[list[int], Outcome]], count: int) -> Outputs:
        """The answer for `count` points, given outcomes with the rows that they are for."""
        for _, outcome in sorted(outcomes, key=lambda pair: pair[1].bare):
            self._note(outcome)
        if self.counts is None:
            seen = [_counts_of(o.answer) for _, o in outcomes if o.answer is not None]
            seen += [(outcome.kept.shape[1], 0) for _, outcome in outcomes]
            self.guess = max([self.guess, *seen], key=sum)
        shapes = [(), *((number,) for number in self.shape)]
        whole = Outputs(*(np.full((count, *s), np.nan, self.problem.dtype) for s in shapes))
        with np.errstate(over="ignore"):
            for rows, (allowed, kept, answer, *_) in outcomes:
                place = np.array(rows)
                if 0 < kept.shape[1] <= whole.ineq.shape[1]:
                    whole.ineq[place, -kept.shape[1] :] = kept
                if answer is None:
                    continue
                place = place[allowed]
                if _counts_of(answer) == self.shape:
                    for array, part in zip(whole, answer, strict=True):
                        array[place] = part
                elif sum(self.shape) or not np.isfinite(answer.value).any():
                    whole.value[place] = answer.value
        return whole

    def check_answered(self) -> None:
        """At the end of a run: None, for one, may be the answer at some points but not at all."""
        if self.complaint and not self.answered:
            raise ShapeError(self.complaint)

    def _sorted(
        self, vectors: np.ndarray, seeds: list[Any], records: dict[int, Record]
    ) -> tuple[list[int], list[int], list[bytes]]:
        """The rows that need a call, those that repeat one, and the names of all.

        Calls that a checkpoint has paid for go straight into `records`.
        """
        memory, rows, repeats, asked = self.memory, [], [], set()
        if memory is None:
            return list(range(len(vectors))), [], []
        names = keys_of(vectors)
        if seeds[0] is not None:
            names = [keys_of(row[None], seed)[0] for row, seed in zip(vectors, seeds, strict=True)]
        elif not memory.prepaid and memory.are_new(names):
            return list(range(len(names))), [], names
        for row, name in enumerate(names):
            if seeds[row] is None and (name in asked or name in memory):
                repeats.append(row)
            elif name in memory.prepaid and self._room(records) > 0:
                records[row] = memory.redeemed(name)
            else:
                rows.append(row)
            asked.add(name)
        return rows, repeats, names

    def _room(self, records: dict[int, Record]) -> int:
        """How many more points may be evaluated."""
        return self.most - self.evaluations - sum(each.outcome.calls for each in records.values())

    def _in_series(
        self, vectors: np.ndarray, rows: list[int], records: dict[int, Record], places: Any
    ) -> list[int]:
        """Call for the first rows, while they give plain numbers. Gives the rest."""
        watched = self.memory is not None and self.memory.journal is not None
        if self.executor or watched or any(self.shape) or not suits(self.problem, self._call):
            return rows
        series = Series()
        try:
            series.run(self._call, self.problem.space, vectors[rows])
        finally:
            if done := rows[: len(series.values)]:
                places[done[0]] = done
                self._finished(done[0], Record(vectors[done], None, series.outcome()), records)
        if series.odd is None:
            return []
        (again, seconds), row = series.odd, rows[len(done)]
        places[row] = [row]
        self._run({row: (vectors[[row]], None)}, records, self._call._replace(fun=again))
        records[row].outcome = records[row].outcome._replace(seconds=seconds)
        return rows[len(done) + 1 :]

    def _finished(self, first: int, record: Record, records: dict[int, Record]) -> None:
        records[first] = record
        if self.memory is not None:
            self.memory.finished(record)

    def _run(
        self, parts: dict[int, Any], records: dict[int, Record], call: Call | None = None
    ) -> None:
        call = call or self._call
        in_pool = isinstance(self.executor, ProcessPoolExecutor)
        jobs = (
            (first, Job(self.problem, call if seed is None else call.with_key(seed), rows, in_pool))
            for first, (rows, seed) in parts.items()
        )

        def finished(first: int, outcome: Outcome) -> None:
            vectors, seed = parts[first]
            self._finished(first, Record(vectors, seed, outcome._replace(warning=None)), records)
            if outcome.warning is not None and outcome.warning[0] not in self.said:
                self.said.add(outcome.warning[0])
                warnings.warn(outcome.warning[1], stacklevel=callers_level())

        run_all(jobs, self.executor, finished)

    def _count(self, record: Record) -> None:
        if self.memory is not None:
            self.memory.count(record, self.evaluations)
        self.evaluations += record.outcome.calls
        if record.outcome.answer is None:
            self.failures += record.outcome.calls

    def _note(self, outcome: Outcome) -> None:
        answer = outcome.answer
        self.complaint = self.complaint or outcome.complaint
        if answer is None:
            return
        counts = _counts_of(answer)
        # One NaN may stand for any number of constraints, and a point without a value needs none.
        if (counts == self.counts and self.answered) or not _has_a_whole_row(answer):
            return
        self.answered = True
        if self.counts is None and (any(counts) or not any(self.guess)):
            self.counts = counts
        elif counts != self.counts and not outcome.bare:
            raise ShapeError(
                "Every point must give as many inequalities and equalities: "
                f"expected {self.shape}, got {counts}. Where there is no value, return NaN."
            )


def _counts_of(answer: Outputs) -> tuple[int, int]:
    return answer.ineq.shape[-1], answer.eq.shape[-1]


def _has_a_whole_row(answer: Outputs) -> bool:
    gaps = np.isnan(answer.ineq).any(1) | np.isnan(answer.eq).any(1)
    return bool((np.isfinite(answer.value) & ~gaps).any())


def without_functions(problem: Problem) -> Problem:
    """What the parts of a step that evaluate nothing need, so that problems can share them."""
    return problem.changed(
        functions=None, vectorized=False, batch_size=None, on_error="raise", timeout=None
    )


def with_counts(problem: Problem) -> tuple[Problem, int]:
    """A host problem that knows its number of constraints, and the evaluations that this took.

    Inside `jit` the shapes must be known beforehand, so one point is evaluated to find them.
    """
    if not problem.host:
        return problem, 0
    problem = problem.changed(functions=problem.functions.current())
    if problem.known_counts is not None:
        return problem, 0
    if is_traced((problem.functions, problem.space)):
        raise ValueError(
            "A host problem with traced args or bounds must say how many inequalities and "
            "equalities it has: pass constraint_counts=(…, …)."
        )
    space, evaluator = problem.space, HostEvaluator(problem)
    diagonal = np.linspace(0, 1, _PROBES)
    shares = list(diagonal[np.argsort(abs(diagonal - 0.5), kind="stable")])
    if problem.guarded:  # A point that is ruled out costs nothing.
        shares += list(np.random.default_rng(0).random((100 * _PROBES, space.size)))
    with jax.ensure_compile_time_eval():
        for number, share in enumerate(shares):
            position = np.clip(space.low + (space.high - space.low) * share, space.low, space.high)
            keys = np.array([[0, number]]) if problem.stochastic else None
            evaluator(space.decode(position.astype(problem.dtype)[None]), keys)
            if evaluator.interrupted:
                raise KeyboardInterrupt
            if evaluator.counts is not None or evaluator.evaluations == _PROBES:
                break
    return problem.changed(known_counts=evaluator.shape), evaluator.evaluations


def evaluate_by_callback(
    problem: Problem, vectors: jax.Array, keys: Any = None
) -> tuple[Outputs, jax.Array]:
    """Evaluate a host problem from inside a compiled program.

    Also counts the failures, and the points that were ruled out and so cost no call.
    """
    said: set[str] = set()

    def evaluate(functions: Functions, vectors: Any, keys: Any) -> tuple[Outputs, np.ndarray]:
        evaluator = HostEvaluator(problem.changed(functions=jax.device_get(functions)), said=said)
        answer = evaluator(vectors, keys)
        if evaluator.interrupted:
            raise KeyboardInterrupt
        return answer, np.array(
            [evaluator.failures, len(vectors) - evaluator.evaluations], np.int32
        )

    shapes = [(), *((count,) for count in problem.known_counts or (0, 0))]
    answer = Outputs(*(jax.ShapeDtypeStruct((len(vectors), *s), problem.dtype) for s in shapes))
    outputs = (answer, jax.ShapeDtypeStruct((2,), np.int32))
    return jax.pure_callback(
        evaluate, outputs, problem.functions, vectors, keys, vmap_method="sequential"
    )
