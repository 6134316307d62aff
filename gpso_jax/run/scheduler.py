"""A run that advances by single trials, whose answers may come late, out of order or unasked.

The scheduler hands out the rows of the searcher's batch one by one, and makes a step when all are
answered. If more trials are wanted before that, it depends on the searcher:

- A sequential one observes what has come, and suggests more, knowing which trials are pending.
- A population steps on once most of its batch is answered. A late answer competes in its row at a
  later step. While rows are missing that a step needs, such as the probes of a local search,
  further trials come from a copy of the run that steps on without any answers.
"""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpso_jax.engine.keepers import BestPoint
from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import Run
from gpso_jax.engine.step import Suggestion
from gpso_jax.host.calls import Caller
from gpso_jax.host.points import seeds_of
from gpso_jax.host.records import TrialRecord
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.ranking import worst_value
from gpso_jax.run.options import Options
from gpso_jax.run.plan import Plan
from gpso_jax.run.reporting import report
from gpso_jax.run.session import Moment, Session
from gpso_jax.run.stepper import Stepper
from gpso_jax.storage.checkpoint import Checkpoint, Counts

_STALLED_STEPS = 500
"""Stop with STALLED after so many steps in a row without a new point. Restarts come sooner."""
_STALLED_FACTOR = 20
"""Stop with STALLED after this multiple of the planned steps, plus `_STALLED_STEPS`."""
_STEPS_BEFORE_LISTING = 20
"""After so many steps without a new point, the rest of a discrete space is tried one by one."""
_MOST_LISTED = 10_000
"""Untried points are tried one by one only if at most so many remain, within the budget."""
_MOST_KNOWN = 500
"""A sequential searcher is shown only the best so many known points, since each takes a fit."""
_OVERDUE_BATCHES = 4
"""A step stops waiting for a trial once so many batches of others have been answered meanwhile."""


class Scheduler(Session):
    """Gives out trials, takes their answers from the table, and steps the run."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        options: Options,
        checkpoint: Checkpoint | None,
        caller: Caller,
        run: Run | None = None,
    ) -> None:
        super().__init__(problem, plan, options, checkpoint)
        self.caller, self.table = caller, caller.table
        self._steps_without_trial = 0
        self._journalled: list[TrialRecord] = []
        """The trials since the checkpoint's last save, until their steps have been made again."""
        sizes = plan.counts, self.table.shapes.objectives
        if checkpoint is not None and checkpoint.saved is not None:
            sizes = checkpoint.room
            self._restore_table(checkpoint, checkpoint.saved)
        self.stepper = Stepper(problem, plan, self.table, self.context, sizes)
        self._queue: deque[TrialRecord] = deque()
        """Suggested points that have not been handed out yet."""
        self._batch: tuple[Suggestion, list[TrialRecord]] | None = None
        """The points that the run waits for, with the trial of each row."""
        self._ahead: tuple[Run, Suggestion] | None = None
        """The copy of the run that has stepped on without answers, and its latest points."""
        self._answers_before_batch = 0
        self._set(self._first_run(self.stepper.start) if run is None else run)
        if checkpoint is not None:
            if not checkpoint.is_current:  # A journal is only read beside a file of its format.
                self._saved = (-1, -1)
                self.save()
            self.table.journal = checkpoint.journal

    @property
    def calls_left(self) -> float:
        """How many more trials the budget pays for, beyond those that are pending."""
        return self.plan.max_evaluations - self.table.evaluations - len(self.table.pending)

    def status(self) -> Status:
        if self.stopped or self._rule_met == Status.TARGET:
            return self.stopped or self._rule_met
        if self.table.untried <= 0:
            return Status.EXHAUSTED
        return self._rule_met or (Status.MAX_EVALUATIONS if self.calls_left <= 0 else self._stalled)

    @property
    def wants_pending(self) -> bool:
        """Whether trials that were handed out should still be started."""
        return not (self.stopped or self._rule_met in (Status.TARGET, Status.PATIENCE))

    def take(self, count: float, wait: bool) -> list[TrialRecord]:
        """Up to `count` new trials, which are then pending.

        There are none if a limit is met. With `wait`, a new batch also waits for the last.
        """
        self.refill(wait)
        count = 0 if self.status() else int(min(count, self.calls_left, len(self._queue)))
        records = [self._queue.popleft() for _ in range(count)]
        self.table.issue(records)
        return records

    def add(self, records: Sequence[TrialRecord]) -> None:
        """Take in answered trials that were never suggested, the best first."""
        optional = np.flatnonzero(self.stepper.optional_rows).tolist()
        shift = len(self.table.answered) % len(optional) if optional else 0
        for record, row in zip(records, itertools.cycle(optional[shift:] + optional[:shift])):
            record.row = row
        new = {record.key for record in records}
        if any(record.key in new for record in self._queue):  # It is looked up again.
            self._batch, self._queue = None, deque()
        self._set(self.stepper.keep(self._resized(), records))
        if self.stepper.searcher.sequential:
            self.table.observed(records[_MOST_KNOWN:], self.now.run.keeper)

    def advance(self) -> None:
        """Make the step that is due, if the batch has all its answers."""
        if self._batch and not self._queue and all(r.answered for r in reversed(self._batch[1])):
            self._step()

    def refill(self, wait: bool) -> None:
        """Step on until there is a new point to hand out, a limit is met, or answers are needed."""
        self._replay()
        sequential, tries = self.stepper.searcher.sequential, 0
        untouched = not self._batch or len(self._queue) == len(self._batch[1])
        if sequential and untouched and self._outside_batch() and not self.status():
            self._batch, self._queue = None, deque()  # The new answers may change the suggestion.
            self._step()
        while not self._queue and not self.status():
            budgeted = self.plan.max_evaluations < np.inf
            idle = max(tries, self._steps_without_trial * budgeted) >= _STEPS_BEFORE_LISTING
            if idle and self.table.untried <= min(self.calls_left, _MOST_LISTED):
                self._enqueue([TrialRecord.at(x) for x in self.table.untried_vectors()])
            elif self._batch is None:
                self._batch = self._suggest(self.now.run)
                self._answers_before_batch = len(self.table.answered)
            elif all(record.answered for record in self._batch[1]):
                self._step()
            elif wait or tries >= _STEPS_BEFORE_LISTING:
                return
            elif sequential or self._can_step_early():
                tries += 1
                self._step()
            elif self.stepper.optional_rows.any():
                tries += 1
                self._suggest_ahead()
            else:
                return

    def counts(self) -> Counts:
        table, shapes = self.table, self.table.shapes
        sizes = shapes.counts, shapes.objectives, self._steps_without_trial
        return Counts(table.evaluations, table.failures, *sizes)

    def result(self, status: Status) -> Any:
        run, history = self.with_all_answers(), self.history[: self.now.steps]
        with self.context():
            if self.table.unobserved_calls and not self.problem.stochastic:
                # Calls that no step has taken in are part of one more iteration, or of the last.
                earlier = history[: max(self.plan.max_iterations, len(history) - 1)]
                history = np.append(earlier, self.feasible_value(Moment.of(run).seen.best))
            fields: Any = {"history": history[1:], "nfev": self.table.evaluations}
            given = self.problem, self.stepper.setup, self.options, run, status, self.table
            return report(*given, nit=len(history[1:]), **fields)

    def with_all_answers(self) -> Run:
        """The run whose keeper has also seen the answers that wait for a step."""
        late = [record for record in self.table.unobserved if record.answered]
        return self.stepper.keep(self._resized(), late) if late else self.now.run

    def _resized(self) -> Run:
        if (run := self.stepper.resized(self.now.run)) is not self.now.run:
            self._ahead = None
            self._set(run)
        return run

    def _replay(self) -> None:
        """Make again the steps since the last save, whose trials the journal has."""
        while not self._rule_met and any(r in self.table.unobserved for r in self._journalled):
            self._batch = self._batch or self._suggest(self.now.run)
            if self._stalled or not all(record.answered for record in self._batch[1]):
                break
            self._step()
        self._journalled = []

    def _suggest(self, run: Run, only: Any = None) -> tuple[Suggestion, list[TrialRecord]]:
        """A run's next batch with its trials. The new ones are queued, or `only` those rows."""
        points = self.stepper.suggest(run)
        seeds = None if points.keys is None else seeds_of(points.keys)
        records = self.table.records_for(points.vector, seeds)
        rows: Any = range(len(records)) if only is None else np.flatnonzero(only).tolist()
        if self.options.workers and len(records) == len(self.stepper.optional_rows):
            rows = sorted(rows, key=self.stepper.optional_rows.__getitem__)  # Needed rows first.
        new, unobserved = [], self.table.unobserved
        for row in rows:
            record = records[row]
            is_new = not (record.number or record.answered)
            # Several rows may share one trial, which then belongs to the first of them.
            if record.position is None and (is_new or record in unobserved):
                record.position, record.row = points.position[row], row
                record.note = points.note if row == 0 else None
                new += [record] * is_new
        self._enqueue(new)
        return points, records

    def _enqueue(self, records: list[TrialRecord]) -> None:
        self.caller.screen(records)
        self._queue.extend(record for record in records if not record.answered)

    def _suggest_ahead(self) -> None:
        assert self._batch is not None
        now = self._resized()
        run, points = self._ahead or (now, self._batch[0])
        nothing = [None] * len(points.vector)
        run = self.stepper.observe(run, points, nothing, [False] * len(nothing))
        self._ahead = run, self._suggest(run, only=self.stepper.optional_rows)[0]

    def _outside_batch(self) -> list[TrialRecord]:
        """The answered trials that the searcher has not observed and does not wait for."""
        if self._journalled:
            return []
        inside = set(self._batch[1]) if self._batch else ()
        return [r for r in self.table.unobserved if r.answered and r not in inside]

    def _can_step_early(self) -> bool:
        assert self._batch is not None
        records, optional = self._batch[1], self.stepper.optional_rows
        if not optional.any():
            return False
        answers = len(self.table.answered) - self._answers_before_batch
        if answers >= _OVERDUE_BATCHES * max(len(records), len(self.table.pending)):
            return True
        answered = np.array([record.answered for record in records])
        filled = {record.row for record in self._outside_batch()} | set(np.flatnonzero(answered))
        return bool((answered | optional).all()) and 2 * len(filled) >= len(records)

    def _step(self) -> None:
        """Show the searcher all that has been answered."""
        points, records = self._batch or (None, [])
        rows = [record if record.answered else None for record in records]
        show = self._show_each if self.stepper.searcher.sequential else self._show_batch
        show(self._resized(), points, rows, self._outside_batch())

    def _show_each(
        self, run: Run, points: Any, rows: list[TrialRecord | None], outside: list[TrialRecord]
    ) -> None:
        """Show a sequential searcher every trial: those outside the batch, and then its own."""
        width = len(self.stepper.optional_rows)
        for first in range(0, len(outside), width):
            part = outside[first : first + width]
            has_calls, gaps = any(record.number for record in part), [None] * (width - len(part))
            run = self.stepper.observe(run, points, [*part, *gaps], [False] * width, has_calls)
            self._record(run, part, has_calls)
            if self.stopped:
                return
        if (shown := [row for row in rows if row]) or not outside:
            run = self.stepper.observe(run, points, rows, list(map(bool, rows)), bool(shown))
            self._record(run, shown, bool(shown))

    def _show_batch(
        self, run: Run, points: Any, rows: list[TrialRecord | None], outside: list[TrialRecord]
    ) -> None:
        """Show a searcher one batch, in which the best answered trial of a row stands for it."""
        answered, as_suggested = [*outside, *filter(None, rows)], list(map(bool, rows))
        for record in outside:
            if (row := record.row) is not None and self.stepper.optional_rows[row : row + 1].any():
                rival = rows[row]
                if rival is None or record.rank(self.problem) < rival.rank(self.problem):
                    rows[row], as_suggested[row] = record, False
        run = self.stepper.observe(self._replanned(run, answered), points, rows, as_suggested)
        if self.stepper.searcher.unfinished(run.state):
            self._batch, self.now = None, self.now._replace(run=run)
            return
        shown = set(rows)
        run = self.stepper.keep(run, [record for record in answered if record not in shown])
        self._record(run, answered, True)

    def _replanned(self, run: Run, shown: list[TrialRecord]) -> Run:
        """The run, which plans for the steps that the calls after these pay for."""
        if self.plan.max_evaluations == np.inf:
            return run
        later = len(set(self.table.unobserved_calls) - set(shown))
        planned = self.plan.iterations_after(self.now.steps + 1, self.table.evaluations - later)
        return replace(run, iterations=np.int32(planned))  # type: ignore[arg-type]

    def _record(self, run: Run, shown: list[TrialRecord], is_iteration: bool) -> None:
        """Go on from a run that has finished a step, in which it was shown these trials."""
        with self.context():
            moment = Moment.of(run)
        if is_iteration:
            self._remember(self.now.steps, [self.feasible_value(moment.seen.best)])
            is_new = any(record.number and record in self.table.unobserved for record in shown)
            self._steps_without_trial = 0 if is_new else self._steps_without_trial + 1
        self._batch, self._ahead, self.now = None, None, moment
        self.table.observed(shown, run.keeper)
        self._set(run, moment)
        if is_iteration:
            self._after_steps()

    def _set(self, run: Run, moment: Moment | None = None) -> None:
        """Go on from this run, and see which of the limits on its steps it meets."""
        if moment is None:
            with self.context():
                moment = Moment.of(run)
        self.now = moment
        if not self.stepper.searcher.unfinished(run.state):
            self._last_finished = run
        plan, steps = self.plan, self.now.steps
        most = plan.max_iterations
        if self.problem.stochastic:  # Its audits are timed by its steps, so those spend its budget.
            observed = self.table.evaluations - len(self.table.unobserved_calls)
            most = plan.iterations_after(steps, observed)
        rule = Status(int(plan.rules._replace(iterations=most).status(self.problem, self.now.seen)))
        self._rule_met = plan.status_after_all(most) if rule == Status.ITERATIONS else rule
        longest = _STALLED_FACTOR * int(plan.setup.iterations) + _STALLED_STEPS
        repeats_itself = self._steps_without_trial >= _STALLED_STEPS or steps > longest
        is_stalled = repeats_itself and plan.max_evaluations < np.inf
        self._stalled = Status.STALLED if is_stalled else Status.RUNNING

    def feasible_value(self, best: BestPoint) -> Any:
        """`BestPoint.feasible_value`, for one whose arrays are NumPy's."""
        worst = self.problem.dtype.type(worst_value(self.problem))
        return best.value if best.score.feasible else worst

    def _restore_table(self, checkpoint: Checkpoint, saved: Counts) -> None:
        shapes = self.table.shapes
        shapes.counts = saved.constraints or shapes.counts
        shapes.objectives = saved.objectives or shapes.objectives
        shapes.guess, shapes.answered = checkpoint.room[0], saved.constraints is not None
        self._steps_without_trial = saved.steps_without_trial
        later = self.table.restore(saved.evaluations, saved.failures, *checkpoint.trials())
        self._journalled = later if checkpoint.is_same_search else []

    def _has_news(self, counts: Counts) -> bool:
        journal = self.table.journal
        return super()._has_news(counts) or (journal is not None and journal.path.exists())

    def _run_to_save(self) -> Run:
        return self._last_finished

    def _trials_to_save(self) -> Any:
        return self.table.lines()
