"""For a model from a file: rounds of a search by its structure, beside the run's own steps.

A round and a block of steps set out together. At the block's end, the round's best points become
starting points of the lanes, and the run's best point one of the next round. Both are sized by
counts and not by the clock, so a run repeats.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.engine.loop import Rules, Status
from gpso_jax.engine.run import Run
from gpso_jax.problem.problem import Problem
from gpso_jax.run.budget import is_recommended
from gpso_jax.run.driver import Driver, Moment
from gpso_jax.search.hybrid import Hybrid

if TYPE_CHECKING:
    from gpso_jax.algebraic.structure.rounds import Rounds

_MOST_POLISHED = 48
"""The dense polish adds to that search only in so few variables, with integers and no convexity."""
_MOST_DENSE = 2_000_000
"""Variables times constraints. Beyond this, one step of the dense polish takes seconds."""
_ROUND, _OPENING, _LOOK = 0.5e6, 1.5e6, 0.2e6
"""The work of a round; of the first, beside the compiler; and of a look before that."""


class Advice(NamedTuple):
    """The search, and the work that it may do for each step of the run."""

    rounds: "Rounds"
    work: float


def advice_for(
    problem: Problem, algorithm: Any, key: Any, deadline: float, may_look: bool
) -> tuple[Any, Advice | None]:
    """The algorithm of the run's steps, and the search beside them if there is to be one.

    If it `may_look`, the search begins here, to see whether the polish is worth compiling.
    """
    algebra = getattr(problem, "algebra", None)
    if algebra is None or not is_recommended(Hybrid.of(algorithm)) or jax.process_count() > 1:
        return algorithm, None
    from gpso_jax.algebraic.structure.rounds import (
        Rounds,  # Only models need SciPy's matrices and HiGHS.
    )

    size, rounds = problem.space.size, Rounds.of(algebra, np.asarray(key).tolist())
    if rounds is None:
        return Hybrid(polish=size * len(algebra.model.rows) <= _MOST_DENSE), None
    explorer = rounds.explorer
    polish = size <= _MOST_POLISHED and len(explorer.integers) > 0 and not explorer.convex
    polish = polish and not (may_look and rounds.closes(_LOOK, deadline))
    # Without the polish the steps earn little, so they get a small part of the time.
    work = 300 + 40 * size if polish else 5000 + 2 * explorer.model.rows.matrix.nnz + 20 * size
    return Hybrid(polish=polish), Advice(rounds, work)


class AdvisedDriver(Driver):
    """Carries a run to its end with rounds of that search beside it."""

    def __init__(self, advice: Advice, *arguments: Any) -> None:
        self.advice = advice
        super().__init__(*arguments)
        self.due = 0
        """The number of steps after which the round under way is read."""
        self.resting = self.closed = False
        """As the search was when it was last read."""

    def repeat(self, show: Callable[[int, Any], None]) -> Status:
        try:
            self._replan()
            if not self.status():
                given = () if self.budget.start is None else self.budget.start
                self._begin(list(given), _OPENING)
            status = super().repeat(show)
            self._conclude()
        except KeyboardInterrupt:
            self.advice.rounds.stop()
            if self.now.seen.steps:  # The step is compiled, so this takes only a moment.
                self._conclude()
            raise
        finally:
            self.advice.rounds.stop()
        return Status.TARGET if self.status() == Status.TARGET else status

    def traced_steps(self, count: int) -> Moment:
        steps = int(self.now.seen.steps)
        if steps >= self.due:
            self._hand_over()
            self._begin([], 0)
        return super().traced_steps(min(count, self.due - steps))

    def _begin(self, starts: list[Any], least_work: float) -> None:
        (rounds, work), budget, seen = self.advice, self.budget, self.now.seen
        own, steps, left = rounds.explorer.best, int(seen.steps), self._evaluations_left()
        if seen.best.score.feasible and (own is None or seen.best.score.cost < own.cutoff):
            starts.append(seen.best.vector)
        most = _ROUND / work, left / budget.cost / 4, budget.iterations + 1 - steps
        block = max(int(min(most)), 1)
        self.due = steps + block
        # Two steps are kept back: one may follow the round, and one evaluates what it found.
        allowed = left - (block + 2) * budget.cost
        rounds.start(starts, max(block * work, least_work), allowed, self.watch.deadline)

    def _hand_over(self) -> bool:
        """Wait for the round, and start the lanes from its points. Whether it had any."""
        points, evaluations, self.resting, self.closed = self.advice.rounds.read()
        run, seen, saved = self.now
        if len(points):
            space = jax.device_get(self.problem.space)
            run = starting_from(run, space.encode(points.astype(self.problem.dtype)))
        saved = saved._replace(evaluations=saved.evaluations + evaluations)
        self.now = Moment(run, seen, saved)
        self._replan()
        return bool(len(points))

    def _conclude(self) -> None:
        """Evaluate the last round's points, in a step that does not count as an iteration."""
        steps = self.now.seen.steps
        if not self._hand_over() or self._evaluations_left() < self.budget.cost:
            return
        # Rules of the same form, which stop nothing, spare a compilation.
        never = np.asarray(np.inf if self.problem.maximize else -np.inf, self.problem.dtype)
        endless, rules = np.int32(2**31 - 1), self.rules
        unused = rules.target is None, rules.patience is None
        self.rules = Rules(endless, None if unused[0] else never, None if unused[1] else endless)
        try:
            run, seen, saved = super().traced_steps(1)
        finally:
            self.rules = rules
        counts: dict[str, Any] = {
            "steps": steps,
            "improved_at": np.minimum(seen.improved_at, steps),
        }
        self.now = Moment(replace(run, **counts), replace(seen, **counts), saved)
        self.remember(int(steps) - 1, [self.history[steps]])
        self.saved_steps = 0

    def _evaluations_left(self) -> float:
        most = self.budget.most
        return math.inf if most is None else most - self.now.saved.evaluations

    def _replan(self) -> None:
        """Leave to the steps what the search has not spent."""
        budget, steps = self.budget, int(self.now.seen.steps)
        if budget.most is not None:
            more = int(self._evaluations_left()) // budget.cost - 1  # One is kept back.
            affordable = max(steps - 1 + more, steps - 1, 0)
            changes = min(affordable, budget.longest), affordable < budget.longest
            self.budget = budget._replace(iterations=changes[0], limited_by_evaluations=changes[1])
            self.rules = self.rules._replace(iterations=np.int32(self.budget.iterations))


def starting_from(run: Run, positions: np.ndarray) -> Run:
    """The run with the next of the positions waiting in each lane's population."""

    def seeded(swarm: Any) -> Any:
        if not isinstance(swarm, Swarm):
            return swarm
        waiting = np.array(swarm.position)
        firsts = waiting.reshape(-1, *waiting.shape[-2:])[: len(positions), -1]
        firsts[:] = positions[: len(firsts)]
        placed = isinstance(swarm.position, jax.Array) and swarm.position.committed
        sharding = swarm.position.sharding if placed else None
        return replace(swarm, position=jax.device_put(waiting, sharding))

    state = jax.tree.map(seeded, run.state, is_leaf=lambda node: isinstance(node, Swarm))
    return replace(run, state=state) if len(positions) else run
