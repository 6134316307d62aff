"""From trials to the calls of a host function, and from what those return back to the trials."""

import copy
import math
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gpso_jax.host.job import BoundFunctions, snapshot
from gpso_jax.host.points import each_host_point, host_point
from gpso_jax.host.records import TrialRecord
from gpso_jax.host.replies import CallTimeout, Reply, WorkerDied
from gpso_jax.host.shapes import OutputShapes
from gpso_jax.host.trials import TrialTable
from gpso_jax.problem.answers import Evaluation, NotRealError, ShapeError, in_order, info_of
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.functions import with_guards
from gpso_jax.problem.layout import Layout
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take

TELL_THE_CONSTRAINTS = (
    "The problem has constraints, but tell calls no function. Give it their values too, as "
    "Evaluation(value, ineq, eq), which problem.evaluate(x) also returns."
)
_NO_CONSTRAINTS = np.zeros(0)
_LONGEST_FAILURE = 300
"""The characters of an exception that the log keeps."""
_MANY_FAILURES = 10
"""So many failed calls in a row, after one that worked, deserve a warning of their own."""
_FIRST_FAILURE = "A call failed and was skipped. Later ones are only counted, in result.failures."
_NOT_ENDED = (
    "A call took longer than timeout= and counts as a failure, but it could not be ended: a thread "
    "cannot be, nor can compiled code in this process. With workers= and no executor it is killed."
)


class HostCall(NamedTuple):
    """One call of the functions: at one trial, or at several if they are vectorized."""

    records: Sequence[TrialRecord]
    point: Any


class Caller:
    """Prepares the calls for a table's trials, and writes their answers into it."""

    def __init__(self, problem: Problem, table: TrialTable) -> None:
        self.problem, self.table = problem, table
        self._call = call = problem.functions.bind(problem.space.order)._replace(
            layout=table.layout
        )
        seeded = 1 + len(call.ineq) + len(call.eq) if problem.stochastic else 0
        self.functions = BoundFunctions(call.functions, seeded, problem.timeout is not None)
        self._only_objective = not (call.ineq or call.eq or call.ranges or call.objectives)
        self._complaint: str | None = None
        """What a call got wrong that is allowed at some points, but not at all of them."""
        self._failures_in_a_row = 0

    def screen(self, records: Sequence[TrialRecord]) -> None:
        """Answer the new records that a `keep_feasible` constraint rules out, without a call."""
        for index in self.problem.functions.guards:
            for call in self.calls([record for record in records if not record.answered]):
                try:
                    found = self._call.guard(index, np, call.point, *self._form(call))
                except Exception as error:
                    if self.problem.on_error != "skip" or isinstance(error, ShapeError):
                        raise
                    self._warn_of(error)
                    found = None
                for row, record in enumerate(call.records):
                    if found is not None:
                        own = take(found, row) if self.problem.vectorized else found
                        earlier = _NO_CONSTRAINTS if record.kept is None else record.kept
                        record.kept = np.concatenate([own.kept, earlier])
                        record.guards = (*record.guards, own)
                    if found is None or not (own.kept <= 0).all():
                        self.table.answer(record)
        self.table.layout.repeats = 0  # Asking these constraints is no evaluation.

    def calls(self, records: Sequence[TrialRecord], size: int | None = None) -> Iterator[HostCall]:
        """The calls for some trials. A vectorized one takes at most `size` or `batch_size`."""
        if not records:
            return
        problem, vectors = self.problem, np.array([record.vector for record in records])
        if not problem.vectorized:
            points = each_host_point(problem.space, vectors)
            yield from map(HostCall, zip(records), points)
            return
        size = min(size or len(records), problem.batch_size or len(records))
        size = size if len({record.seed for record in records}) == 1 else 1  # A call has one seed.
        # The answer for a single point shows which lists have an entry for each point.
        lead = 1 < size < len(records) and not self.table.evaluations
        starts = [0, *range(1 if lead else size, len(records), size), len(records)]
        for rows in map(slice, starts, starts[1:]):
            yield HostCall(records[rows], host_point(problem.space, vectors[rows]))

    def job(self, call: HostCall, deadline: float = math.inf) -> Callable[[], Any]:
        """What a worker is to run, unless `time.time` has reached the deadline by then."""
        points = [call.point]
        if not self._only_objective:
            leaves = self._form(call)[1]
            points = [self._call.own_copy(call.point, leaves) for _ in self.functions.functions]
        return partial(self.functions, points, call.records[0].seed, deadline)

    def read(
        self, call: HostCall, reply: Reply, calls_left: float | None = None
    ) -> Sequence[TrialRecord]:
        """Enter a finished call in the table, or raise its error if that is not to be skipped.

        Gives the trials that are to be tried again, if `calls_left` pays for them.
        """
        error = reply.error
        if error is not None and reply.trouble:
            raise error
        for record in call.records:
            record.seconds = reply.seconds / len(call.records)
        if error is None:
            try:
                self._enter(call, reply.value, may_repeat=calls_left is None or calls_left > 0)
                self._failures_in_a_row = 0
                return ()
            except NotRealError as complex_value:
                error, self._complaint = complex_value, self._complaint or str(complex_value)
        again = call.records[0].failed_attempts < self.problem.retries
        again = (
            again and len(call.records) <= (calls_left or 0) and not isinstance(error, ShapeError)
        )
        if isinstance(error, WorkerDied):
            error.add_note(f'The point was {call.point!r}. on_error="skip" counts it as a failure.')
        if not (again or self._is_skipped(error)):
            raise error
        for record in call.records:
            record.failure = _in_one_line(error)
            (self.table.retry if again else self.table.answer)(record)
        self._warn_of(error)
        return call.records if again else ()

    def journal_ahead(self, shapes: OutputShapes, call: HostCall, reply: Reply) -> None:
        """From any thread, write to the journal what `read` will enter in the table later.

        The run may be compiling or stepping meanwhile, so this changes nothing that it uses.
        `shapes` is a copy of the table's. It raises for an answer that `read` has to look into.
        """
        records, error = list(map(copy.copy, call.records)), reply.error
        infos = [None] * len(records)
        if error is None:
            layout = _SettledLayout(self.table.layout.by_point.copy())
            infos = self._fill(call._replace(records=records), reply.value, shapes, layout)
        elif reply.trouble or not self._is_skipped(error):
            return
        elif records[0].failed_attempts < self.problem.retries:
            return  # A resumed run is to make it again, as this one will.
        for record in records:
            record.answered, record.seconds = True, reply.seconds / len(records)
            record.failure = None if error is None else _in_one_line(error)
        assert self.table.journal is not None
        lines = {each.number: each.to_line(info) for each, info in zip(records, infos, strict=True)}
        self.table.journal.append_ahead(lines)

    def check_answered(self) -> None:
        """At the end of a run: None, for one, may be the answer at some points but not at all."""
        if self._complaint and not self.table.shapes.answered:
            raise ShapeError(self._complaint)

    def _is_skipped(self, error: BaseException) -> bool:
        skips = self.problem.on_error == "skip" and not isinstance(error, ShapeError)
        return skips or isinstance(error, CallTimeout)

    def _fill(
        self, call: HostCall, returned: list[Any], shapes: OutputShapes, layout: Layout
    ) -> list[Any]:
        """Check what the functions returned, and put it in the records. Gives each one's `info`."""
        first, vectorized = returned[0], self.problem.vectorized
        if self._only_objective and isinstance(first, float) and not vectorized:
            rows = [Outputs(first, _NO_CONSTRAINTS, _NO_CONSTRAINTS)]
        else:
            replay = self._call._replace(answers=iter(returned), layout=layout)
            replay = replay if (seed := call.records[0].seed) is None else replay.with_key(seed)
            outputs = replay(np, call.point, *self._form(call))
            indices = range(len(call.records))
            rows = [Outputs(*(p[i] for p in outputs)) for i in indices] if vectorized else [outputs]
            if first is None:
                self._complain("The objective must give real numbers, not None")
            elif any(part is None for part in returned):
                self._complain("A constraint function returned None")
        silent, infos = _gives_no_constraints(first), []
        for index, (record, row) in enumerate(zip(call.records, rows, strict=True)):
            row = with_guards(np, row, record.guards) if record.guards else row
            shapes.check(row, silent)
            record.outputs = row
            infos.append(info_of(first, index if vectorized else None, len(rows), layout))
        return infos

    def _enter(self, call: HostCall, returned: list[Any], may_repeat: bool) -> None:
        layout = self.table.layout if may_repeat else _SettledLayout(self.table.layout.by_point)
        infos = self._fill(call, returned, self.table.shapes, layout)
        for record, info in zip(call.records, infos, strict=True):
            self.table.answer(record, info)
        while self.table.layout.repeats:  # The first point was evaluated again, to read the answer.
            self.table.layout.repeats -= 1
            repeat = TrialRecord.at(call.records[0].vector, call.records[0].seed)
            repeat.outputs = call.records[0].outputs
            self.table.issue([repeat])
            self.table.answer(repeat)

    def _form(self, call: HostCall) -> tuple[tuple[int, ...], Any]:
        """The shape of a call's batch, and the leaves that a copy of its point must not open."""
        if self.problem.vectorized:
            return (len(call.records),), ()
        return (), self.problem.space.structure.flatten_up_to(call.point)

    def _complain(self, text: str) -> None:
        self._complaint = self._complaint or f"{text}; is a `return` missing?"

    def _warn_of(self, error: BaseException) -> None:
        """Warn of the first failure of each kind, and of a long run of failures."""
        self._failures_in_a_row += 1
        message = None
        if isinstance(error, CallTimeout) and not error.ended:
            kind, message = "not ended", _NOT_ENDED
        elif self._failures_in_a_row == _MANY_FAILURES and self.table.shapes.answered:
            kind = "many failures"
            message = (
                f"The last {_MANY_FAILURES} calls in a row failed, after earlier ones had worked. "
                "If something that the function needs is down, stop the run: failed calls use up "
                f"the budget and are not made again. The latest failure was {error!r}."
            )
        elif (kind := "failure") not in self.table.warned:
            message = f"{_FIRST_FAILURE}\n{''.join(traceback.format_exception(error))}"
        if message is not None and kind not in self.table.warned:
            self.table.warned.add(kind)
            warnings.warn(message, stacklevel=callers_level())


class _SettledLayout(Layout):
    """Refuses a square answer whose meaning is not known yet, and calls no function to learn it."""

    def marked(self, node: Any, size: int, path: Any = (), ask_one: Any = None) -> Any:
        return super().marked(node, size, path)


def _in_one_line(error: BaseException) -> str:
    kind = "" if isinstance(error, CallTimeout) else f"{type(error).__name__}: "
    return f"{kind}{' '.join(str(error).split())}"[:_LONGEST_FAILURE]


def record_told(problem: Problem, shapes: OutputShapes, record: TrialRecord, value: Any) -> Any:
    """Check a value that the user has computed, and put it in a record. Gives its `info`."""
    value, functions = snapshot(value), problem.functions
    read = in_order if problem.objectives is None else problem.objectives.outputs
    outputs = read(np, value if isinstance(value, Evaluation) else Evaluation(value), ())
    declared = functions.ineq.value or functions.eq.value or functions.ranges
    if declared and not any(outputs.counts) and np.isfinite(outputs.value).all():
        raise ValueError(TELL_THE_CONSTRAINTS)
    shapes.check(outputs, _gives_no_constraints(value))
    record.outputs = outputs
    return info_of(value)


def _gives_no_constraints(returned: Any) -> bool:
    """Whether this is an `Evaluation` with None for its constraints."""
    return isinstance(returned, Evaluation) and returned.ineq is None and returned.eq is None


def as_host(problem: Problem) -> Problem:
    """A traced problem as a host one, whose function is one compiled evaluation of the other's."""
    evaluate = jax.jit(lambda point: tuple(problem.evaluate(point)))
    host = Problem(
        lambda point: Evaluation(*jax.device_get(evaluate(point))), problem.space, host=True
    )
    return problem.changed(functions=host.functions, host=True, vectorized=False).with_objectives(
        problem.objectives and problem.objectives._replace(given_names=None)
    )
