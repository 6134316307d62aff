"""The searcher for small budgets: rounds of local search on models, over one archive of calls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import when
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.bounds import REAL
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take, where
from gpso_jax.problem.ranking import Score
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.surrogate import settings
from gpso_jax.search.surrogate.archive import Archive
from gpso_jax.search.surrogate.grid import grid_of, unexplored
from gpso_jax.search.surrogate.local import Local, Move, Point, reviewed
from gpso_jax.search.surrogate.proposal import proposed, sample_around
from gpso_jax.search.surrogate.regression import Prior, fit
from gpso_jax.search.surrogate.rounds import Rounds


class Campaign(NamedTuple):
    """The state of the search on models."""

    waiting: jax.Array
    queued: jax.Array
    """How many starting points the archive began with. They are all evaluated first."""
    archive: Archive
    prior: Prior
    local: Local
    rounds: Rounds


def suits(problem: Problem, calls: int, lanes: int, starts: int) -> bool:
    """Whether a budget is small enough, and the problem too, for models to be worth their work."""
    size, steps = problem.space.size, calls // lanes
    return (
        problem.space.model is None
        and not problem.autodiff
        and size <= settings.MOST_VARIABLES
        and lanes <= settings.MOST_LANES
        and 1 <= steps <= _capacity(size)
        and starts <= min(steps * lanes, _capacity(size) - lanes)
    )


def _capacity(size: int) -> int:
    """The most steps of a small budget, and the calls that the archive holds."""
    return min(settings.CALLS_PER_VARIABLE * (size + 1), settings.MOST_CALLS)


@pytree
class SurrogateSearch(Searcher):
    """Proposes `width` points a step: the best by the models, then probes and samples.

    It does not know its budget, so a longer run begins as a shorter one does.
    """

    width: int = static(default=1)

    def size(self, problem: Problem) -> int:
        return self.width

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Campaign:
        grid, outputs = grid_of(problem.space), 1 + sum(spec.counts)
        count = max(self.width, 0 if spec.x0 is None else len(spec.x0))
        first = grid.snapped(spec.positions(count, draw))
        none = Point(first[0], jnp.zeros(outputs), Score.worst((), spec.constrained)).blank()
        samples = 0 if spec.given else settings.SAMPLES
        local = Local.at(none, grid, count + samples * (grid.free + 1))
        if spec.given:  # A start of 1 between bounds of 0 and 1,000 shows the variable's scale.
            plain = (np.frombuffer(problem.space.kinds, np.uint8) == REAL) & (first[0] != 0)
            shape = jnp.where(plain, abs(first[0]) / (local.radius * grid.unit), 1)
            local = local._replace(shape=jnp.clip(shape, settings.LEAST_FIRST_SHAPE, 1))
        return Campaign(
            waiting=first[: self.width],
            queued=jnp.int32(count),
            archive=Archive.empty(_capacity(len(grid.low)), first, outputs),
            prior=Prior.blank(outputs + 1, len(grid.low)),
            local=local,
            rounds=Rounds.first(none),
        )

    def suggest(self, problem: Problem, state: Campaign) -> jax.Array:
        return state.waiting

    def observe(
        self, problem: Problem, state: Campaign, batch: Batch, context: SearchContext, draw: Draws
    ) -> Campaign:
        grid, constraints = grid_of(problem.space), Constraints.of(problem, batch.counts)
        points, draw = _points(batch), draw.stream("models")
        archive = state.archive.added(points.position, points.outputs, grid.unit)
        rounds = state.rounds.told(take(points, points.score.argbest()), grid)
        small, behind = rounds.stakes(state.local, constraints)
        local = reviewed(state.local, points, small, grid, constraints)
        over = rounds.ends(local, small, behind, archive, grid)
        archive = archive.settling(local.centre.position, over)
        rounds, local = where(over, rounds.next(local, grid, draw), (rounds, local))

        sample = sample_around(archive, local, grid)
        prior, models = fit(state.prior, sample)
        ready, near, useful = proposed(
            local, models, sample, archive, grid, constraints, self.width, draw
        )
        sampling = (local.samples > 0) | jnp.isnan(local.centre.outputs[0])
        local = where(sampling, local._replace(move=jnp.int32(Move.SAMPLE)), ready)
        # Beyond a probe each way along each axis, half of a wide batch looks elsewhere.
        rows = np.arange(self.width, dtype=np.int32)
        useful &= ~sampling & ((rows <= 2 * len(grid.low)) | (rows % 2 != self.width % 2))
        far = when(~useful.all(), lambda: unexplored(grid, archive, self.width, draw), near)
        waiting = jnp.where(useful[:, None], near, far)
        queued = (archive.calls + rows < state.queued)[:, None]
        waiting = jnp.where(queued, archive.position[archive.rows(self.width)], waiting)
        return Campaign(waiting, state.queued, archive, prior, local, rounds)

    def leader(self, state: Campaign) -> Candidate:
        return Candidate(state.rounds.best.position, state.rounds.best.score)


def _points(batch: Batch) -> Point:
    """A batch with NaN for all that is not finite. A failed call keeps the constraints it gave."""
    table = batch.answer.table()
    rows, sound = table[:, 1:], jnp.isfinite(table).all(1)
    cost = jnp.where(sound, batch.score.cost, jnp.nan)
    outputs = jnp.concatenate([cost[:, None], jnp.where(jnp.isfinite(rows), rows, jnp.nan)], 1)
    worst = Score.worst(sound.shape, sum(batch.counts) > 0)
    return Point(batch.position, outputs, where(sound, batch.score, worst))
