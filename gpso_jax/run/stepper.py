"""The compiled halves of the step, for batches that are put together from single trials."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gpso_jax.backend.compiling import jitted
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Batch
from gpso_jax.engine.step import Delivery, Suggestion, next_points, update
from gpso_jax.host.records import TrialRecord
from gpso_jax.host.trials import TrialTable
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem, without_functions
from gpso_jax.problem.ranking import score
from gpso_jax.run.plan import Plan
from gpso_jax.run.setup import Setup

_MOST_PENDING = 128
"""A sequential searcher is told of the latest so many pending trials."""


class Stepper:
    """Turns records into arrays, and shows those to a run's searcher and keeper."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        table: TrialTable,
        context: Callable[[], AbstractContextManager[None]],
        sizes: tuple[tuple[int, int], int | None],
    ) -> None:
        """`sizes` are the numbers of constraints and of objectives that the run has room for."""
        self.setup, self._rules, self._table, self._context = plan.setup, plan.rules, table, context
        self._flags = plan.compiler_options(problem)
        self._problem = without_functions(problem).changed(known_counts=None)
        self._set_sizes(*sizes)

    def start(self, vectors: Any) -> Run:
        """A new run from these starting points."""
        begun = jitted(Setup.begun, *self._flags, static_argnames="counts")
        with self._context():
            return begun(replace(self.setup, start=vectors), self._problem, self._counts)

    def resized(self, run: Run) -> Run:
        """The run with room for as many outputs as the answers have shown by now."""
        shapes, solver = self._table.shapes, self.setup.solver
        shapes.settle(self._table.unobserved)
        same_objectives = not shapes.objectives or shapes.objectives == len(solver.maximize)
        if shapes.constraints == run.counts and same_objectives:
            return run
        self._set_sizes(shapes.constraints, shapes.objectives)
        for record in self._table.unobserved:
            record.note = None  # It has the old shapes.
        with self._context():
            return self.setup.resized(self._problem, run, shapes.constraints)

    def suggest(self, run: Run) -> Suggestion:
        """The points that a run waits for."""
        with self._context():
            points = jitted(next_points, *self._flags)(*self._fixed, run)
        return points._replace(
            position=np.asarray(points.position), vector=np.asarray(points.vector)
        )

    def observe(
        self,
        run: Run,
        points: Suggestion | None,
        rows: Sequence[TrialRecord | None],
        as_suggested: Sequence[bool],
        is_iteration: bool = True,
    ) -> Run:
        """The run after a batch, whose rows hold answered trials or None.

        `points` are the suggested ones. Without them, no row is `as_suggested`.
        """
        blank, answered = self.suggest(run) if points is None else points, [bool(r) for r in rows]
        positions, vectors = blank.position.copy(), blank.vector.copy()
        for row, record in enumerate(rows):
            if record is not None:
                vectors[row] = record.vector
                if not as_suggested[row]:
                    positions[row] = self._position(record)
        note = None
        if self.searcher.sequential:
            note = rows[0] and rows[0].note
            note = self._blank_note(run) if note is None else note
        outputs = self._table.shapes.stack(rows, self._problem.dtype)
        flags = np.array(answered), np.array(as_suggested), self._pending(), np.bool_(is_iteration)
        batch = Suggestion(positions, vectors, None, note), outputs, Delivery(*flags)
        with self._context():
            run = jitted(update, *self._flags)(*self._fixed, run, *batch)
            return run if run.audit is None else _start_final_audit(self._rules, *self._fixed, run)

    def keep(self, run: Run, records: Sequence[TrialRecord]) -> Run:
        """The run whose keeper has seen some answered trials that its searcher will not."""
        for first in range(0, len(records), self._size):
            # Repeats fill the batch, so that one program serves.
            part = list(records[first : first + self._size])
            part += part[:1] * (self._size - len(part))
            vectors = np.array([record.vector for record in part])
            positions = np.array([self._position(record) for record in part])
            outputs = self._table.shapes.stack(part, self._problem.dtype)
            with self._context():
                run = _keep(self._fixed[0], run, positions, vectors, outputs)
        return run

    def _set_sizes(self, counts: tuple[int, int], objectives: int | None) -> None:
        if objectives:
            maximize = tuple(np.resize(self.setup.solver.maximize, objectives).tolist())
            self.setup = replace(self.setup, solver=replace(self.setup.solver, maximize=maximize))
        self.searcher, self._counts = self.setup.searcher(self._problem, counts), counts
        self.optional_rows = self.searcher.optional_rows(self._problem)
        self._size, self._no_note = len(self.optional_rows), None
        self._fixed = self._problem, self.searcher

    def _position(self, record: TrialRecord) -> np.ndarray:
        known = record.position
        return self._problem.space.encode(record.vector) if known is None else known

    def _blank_note(self, run: Run) -> Any:
        if self._no_note is None:
            self._no_note = jax.tree.map(np.zeros_like, self.suggest(run).note)
        return self._no_note

    def _pending(self) -> np.ndarray | None:
        if not self.searcher.sequential:
            return None
        rows = np.full((_MOST_PENDING, self._problem.space.size), np.nan, self._problem.dtype)
        for row, record in zip(rows, reversed(self._table.pending.values()), strict=False):
            row[:] = self._position(record)
        return rows


@jax.jit
def _keep(problem: Problem, run: Run, positions: Any, vectors: Any, outputs: Outputs) -> Run:
    batch = Batch(positions, outputs, score(problem, outputs))
    return run.with_keeper(run.keeper.updated(problem, vectors, batch))


@jax.jit
def _start_final_audit(rules: Any, problem: Problem, searcher: Any, run: Run) -> Run:
    return rules.start_final_audit(problem, searcher, run)
