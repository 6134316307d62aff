"""For a model from a file: rounds of a search by its structure, beside the run's own steps.

A round and a block of steps set out together. At the block's end, the round's best points are
offered to the lanes, and the run's best point starts the next round. Both are sized by counts and
not by the clock, so a run repeats.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import Run
from gpso_jax.problem.problem import Problem
from gpso_jax.run.compiled import CompiledSession
from gpso_jax.run.options import Options
from gpso_jax.run.plan import is_recommended
from gpso_jax.run.session import Moment
from gpso_jax.search.hybrid import solver_of

if TYPE_CHECKING:
    from gpso_jax.algebraic.structure.rounds import Rounds

_MOST_POLISHED = 48
"""The dense polish adds to that search only in so few variables, with integers and no convexity."""
_MOST_DENSE = 2_000_000
"""Variables times constraints. Beyond this, one step of the dense polish takes seconds."""
_ROUND_WORK = 0.5e6
"""The work of a round, in the units of `Effort`."""
_FIRST_ROUND_WORK = 1.5e6
"""The work of the first round, which runs while the step compiles."""
_PREVIEW_WORK = 0.2e6
"""The work that may go into finding out whether the polish is worth compiling."""


class Structure(NamedTuple):
    """What a model's structure offers to a run."""

    rounds: "Rounds | None" = None
    """The search by structure, if there is to be one."""
    wants_polish: bool = True
    """Whether the dense local search would add to it."""

    @classmethod
    def of(cls, problem: Problem, options: Options, key: Any, resuming: bool) -> "Structure":
        """For any problem. The search may begin here, if its evaluations cannot exceed a limit."""
        algebra, size = getattr(problem, "algebra", None), problem.space.size
        if algebra is None or not is_recommended(solver_of(options.algorithm)):
            return cls()
        if jax.process_count() > 1:
            return cls()
        from gpso_jax.algebraic.structure.rounds import Rounds  # It loads HiGHS.

        rounds = Rounds.of(algebra, np.asarray(key).tolist())
        if rounds is None:
            return cls(None, size * len(algebra.model.rows) <= _MOST_DENSE)
        explorer, may_preview = rounds.explorer, options.max_evaluations is None and not resuming
        polish = size <= _MOST_POLISHED and len(explorer.integers) > 0 and not explorer.convex
        solved = polish and may_preview and rounds.closes(_PREVIEW_WORK, options.deadline)
        return cls(rounds, polish and not solved)


class StructureSession(CompiledSession):
    """A compiled run with rounds of the search by structure beside it."""

    def __init__(self, structure: Structure, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert structure.rounds is not None
        self.rounds, size = structure.rounds, self.problem.space.size
        # Without the polish the steps earn little, so they get a small part of the time.
        entries = self.rounds.explorer.model.rows.matrix.nnz
        self._work_per_step = (
            300 + 40 * size if structure.wants_polish else 5000 + 2 * entries + 20 * size
        )
        self._due = 0
        """The number of steps after which the round under way is read."""
        self.resting = self.closed = False
        """As the search was when it was last read."""

    def search(self) -> None:
        try:
            if not self.status():
                start = self.plan.setup.start
                self._begin([] if start is None else list(start), _FIRST_ROUND_WORK)
                super().search()
                self._evaluate_last_round()
        except KeyboardInterrupt:
            self.rounds.stop()
            if self.now.steps:  # The step is compiled, so this takes only a moment.
                self._evaluate_last_round()
            raise
        finally:
            self.rounds.stop()

    def advance(self, steps: int) -> None:
        if self.now.steps >= self._due:
            self._offer_points()
            self._begin([], 0)
        super().advance(min(steps, self._due - self.now.steps))

    def replan(self, kept_back: int = 0) -> None:
        super().replan(self.plan.evaluations_per_step)  # For the last round's points.

    def _prepared(self, run: Run) -> Run:
        shape = self.searcher.size(self.problem), self.problem.space.size
        return replace(run, offered=np.full(shape, np.nan, self.problem.dtype))  # type: ignore[arg-type]

    def _begin(self, starts: list[Any], least_work: float) -> None:
        own, best, cost = (
            self.rounds.explorer.best,
            self.now.seen.best,
            self.plan.evaluations_per_step,
        )
        if best.score.feasible and (own is None or best.score.cost < own.cutoff):
            starts.append(best.vector)
        left, steps_left = self._evaluations_left, int(self.rules.iterations) + 1 - self.now.steps
        block = max(int(min(_ROUND_WORK / self._work_per_step, left / cost / 4, steps_left)), 1)
        self._due = self.now.steps + block
        # Two steps are kept back: one may follow the round, and one evaluates what it found.
        work, allowed = max(block * self._work_per_step, least_work), left - (block + 2) * cost
        self.rounds.start(starts, work, allowed, self.options.deadline)

    def _offer_points(self) -> bool:
        """Wait for the round, and offer one of its points to each lane. Whether it had any."""
        points, evaluations, self.resting, self.closed = self.rounds.read()
        run, seen, counted = self.now
        if len(points):
            optional = np.flatnonzero(self.searcher.optional_rows(self.problem))
            rows = optional.reshape(self.plan.setup.lanes, -1)[: len(points), -1]
            offered, space = np.array(run.offered), jax.device_get(self.problem.space)
            offered[rows] = space.encode(points[: len(rows)].astype(self.problem.dtype))
            with self.context():
                sharding = self.mesh and run.offered.sharding  # type: ignore[union-attr]
                run = replace(run, offered=jax.device_put(offered, sharding))
        self.now = Moment(run, seen, counted + evaluations)
        self.replan()
        return bool(len(points))

    def _evaluate_last_round(self) -> None:
        """Show the last round's points to the keeper, in a batch that is no iteration."""
        self.stopped = self.status()
        if not self._offer_points() or self._evaluations_left < self.plan.evaluations_per_step:
            return
        after, values = self.stretch(1, forced=True)
        self._remember(self.now.steps - 1, values)
        counters: Any = {"steps": self.now.seen.steps, "improved_at": self.now.seen.improved_at}
        self.now = after._replace(
            run=replace(after.run, **counters), seen=replace(after.seen, **counters)
        )
        if self.rules.status(self.problem, self.now.seen) == Status.TARGET:
            self.stopped = Status.TARGET

    @property
    def _evaluations_left(self) -> float:
        return self.plan.max_evaluations - self.now.evaluations
