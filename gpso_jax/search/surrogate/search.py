"""The searcher for small budgets: rounds of local search on models, over one archive of calls."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import Settings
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
from gpso_jax.search.surrogate.grid import grid_of, nearest, unexplored
from gpso_jax.search.surrogate.local import Intent, Local, Move, Point, reviewed
from gpso_jax.search.surrogate.proposal import proposed, sample_around
from gpso_jax.search.surrogate.regression import Prior, fit
from gpso_jax.search.surrogate.rounds import Rounds


class Surrogate(Settings):
    """A search on fitted models, for functions whose calls are few and costly.

    It fits a model to the objective and to each constraint, and steps to the best point of those
    in a trust region. The recommended solver chooses it by itself under a small budget. It takes
    up to 32 variables, has no population, and makes one call in each lane and iteration.

    >>> from gpso_jax import Real, minimize
    >>> options = {"algorithm": Surrogate(), "key": 0, "max_evaluations": 12}
    >>> round(float(minimize(lambda x: (x - 1) ** 2, Real(-5, 5), **options).x), 3)
    1.0
    """

    plain: ClassVar[bool] = False
    method: ClassVar[str] = "Surrogate models in a trust region"

    def searcher(
        self, problem: Problem, population: int, counts: tuple[int, int], lanes: int = 1
    ) -> "SurrogateSearch":
        """What chooses the points."""
        return SurrogateSearch(lanes)


def why_unsuited(problem: Problem, lanes: int, starts: int) -> str | None:
    """Why `Surrogate` cannot search a problem from this many starting points, or None if it can."""
    if problem.stochastic:
        return "it takes no stochastic=True. Leave that out: its models measure noise themselves"
    if problem.space.size > settings.MOST_VARIABLES:
        return f"it takes at most {settings.MOST_VARIABLES} variables, not {problem.space.size}"
    if lanes > settings.MOST_LANES:
        return f"it takes at most {settings.MOST_LANES} lanes, not {lanes}"
    if starts > capacity(problem) - lanes:
        return f"it takes at most {capacity(problem) - lanes} points in x0, not {starts}"
    return None


def capacity(problem: Problem) -> int:
    """The calls that the archive holds, which is also the most steps of a small budget."""
    return min(settings.CALLS_PER_VARIABLE * (problem.space.size + 1), settings.MOST_CALLS)


class Campaign(NamedTuple):
    """The state of the search on models."""

    waiting: jax.Array
    starts_left: jax.Array
    """How many starting points are still to be handed out. The archive's last rows hold them."""
    archive: Archive
    prior: Prior
    local: Local
    rounds: Rounds


@pytree
class SurrogateSearch(Searcher):
    """Suggests `width` points a step: the best by the models, then probes and samples.

    It does not know its budget, so a longer run begins as a shorter one does.
    """

    sequential: ClassVar[bool] = True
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
            starts_left=jnp.int32(count),
            archive=Archive.empty(capacity(problem), first, outputs),
            prior=Prior.blank(outputs + 1, len(grid.low)),
            local=local,
            rounds=Rounds.first(none),
        )

    def suggest(self, problem: Problem, state: Campaign) -> jax.Array:
        return state.waiting

    def note(self, state: Campaign) -> Intent:
        local = state.local
        radius = local.radius * jnp.exp(local.forecast.boldness)
        return Intent(local.move, local.forecast, radius, state.rounds.number + 1)

    def observe(
        self, problem: Problem, state: Campaign, batch: Batch, context: SearchContext, draw: Draws
    ) -> Campaign:
        grid, constraints = grid_of(problem.space), Constraints.of(problem, batch.counts)
        points, draw = _points(batch), draw.stream("models")
        live = jnp.ones(self.width, bool) if batch.live is None else batch.live
        intent = self.note(state) if batch.note is None else batch.note
        pending = state.waiting[:0] if context.pending is None else context.pending
        archive = state.archive.added(points.position, points.outputs, live, grid.unit)
        rounds = state.rounds.told(take(points, points.score.argbest()), grid)

        small, behind = rounds.stakes(state.local, constraints)
        # A trial of an earlier round would draw this round's search into that round's basin.
        concerns = live.any() & ((intent.round == 0) | (intent.round == rounds.number + 1))
        local = reviewed(state.local, intent, points, live, small, grid, constraints)
        local = where(concerns, local, state.local)
        over = concerns & rounds.ends(local, small, behind, archive, grid)
        archive = archive.settling(local.centre.position, over)
        rounds, local = where(over, rounds.next(local, grid, draw), (rounds, local))

        sample = sample_around(archive, local, grid)
        prior, models = fit(state.prior, sample)
        ready, near, useful = proposed(
            local, models, sample, archive, pending, grid, constraints, self.width, draw
        )
        starts, starts_left = archive.next_starts(state.starts_left, pending, self.width)
        sampling = (local.samples > 0) | jnp.isnan(local.centre.outputs[0]) | (starts_left > 0)
        local = where(sampling, local._replace(move=jnp.int32(Move.SAMPLE)), ready)
        # Beyond a probe each way along each axis, half of a wide batch looks elsewhere.
        rows = np.arange(self.width, dtype=np.int32)
        # While `x0` is under way, the next calls are the probes that its answer would call for.
        awaited = (nearest(local.centre.position[None], pending, grid.unit)[0] == 0) & (
            local.samples <= 1
        )
        useful &= (~sampling | awaited) & (
            (rows <= 2 * len(grid.low)) | (rows % 2 != self.width % 2)
        )
        explore = partial(unexplored, grid, archive, pending, self.width, draw)
        waiting = jnp.where(useful[:, None], near, when(~useful.all(), explore, near))
        waiting = jnp.where((rows < starts_left)[:, None], starts, waiting)
        return Campaign(waiting, starts_left, archive, prior, local, rounds)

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
