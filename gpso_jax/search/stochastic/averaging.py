"""A search that ranks points by their means over ever more scenarios, and averages its centres.

Ranks under one scenario lead to the best median, not the best mean. So a generation's points are
evaluated again, step after step, before they are ranked. The recommended point is a running mean
of the generations' centres, after Polyak and Juditsky. The labels of a `Choice` are never averaged:
they and `x0` are compared with that point in `contest.py`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import clipped
from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import when
from gpso_jax.engine.audit import FEWEST_CALLS, FINAL_SHARE
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, take, where
from gpso_jax.problem.ranking import Score
from gpso_jax.search.population import Flock
from gpso_jax.search.stochastic.contest import Contest, is_choice
from gpso_jax.search.stochastic.lagrangian import Lagrangian
from gpso_jax.search.stochastic.ledger import Ledger, Scatter
from gpso_jax.search.stochastic.pace import Pace, agreement
from gpso_jax.search.stochastic.projection import Projection
from gpso_jax.search.stochastic.rejudged import Rejudged

_FADING = 2.5
"""A centre's weight in the running mean is this many times that of a plain mean's latest term."""
_LAGGING = 0.85
"""The running mean forgets faster once the centre beats it in this share of the generations."""
_MARGIN = 2.5
"""The standard errors by which the search aims inside a noisy inequality."""
_JOINT_SHARE = 1 / 3
"""The share of the run in which the search chooses labels together with the other variables."""
_JOINT_STEPS = 300
"""It does so for at most this many steps for each variable."""
_SETTLING = 6
"""The last steps, in which the recommended point is only moved onto its constraints."""


class Average(NamedTuple):
    """The running mean of the centres."""

    position: jax.Array
    steps: jax.Array
    """How many steps it remembers."""
    lag: jax.Array
    """The share of recent generations in which the centre beat it."""

    def joined(self, centre: jax.Array, steps: jax.Array, beaten: jax.Array) -> "Average":
        """With the centre that came of a generation of so many steps."""
        lag = self.lag + (beaten.astype(float) - self.lag) / 4
        past = jnp.where(lag > _LAGGING, self.steps / 2, self.steps)
        gain = _FADING * steps / (past + _FADING * steps)
        return Average(self.position + gain * (centre - self.position), past + steps, lag)


class Averaged(NamedTuple):
    """The state of the search."""

    flock: Flock
    average: Average
    ledger: Ledger
    pace: Pace
    steps: jax.Array
    scatter: Scatter
    lagrangian: Lagrangian
    projection: Projection
    contest: Contest | None


@pytree
class Averaging(Searcher):
    """Proposes its recommended point, and then the points of a generation."""

    inner: Rejudged

    def size(self, problem: Problem) -> int:
        return 1 + self.inner.size

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Averaged:
        flock, constraints = self.inner.start(problem, spec, draw), sum(spec.counts)
        return Averaged(
            flock=flock,
            average=Average(flock.swarm.position[0], jnp.zeros(()), jnp.ones(())),
            ledger=Ledger.empty(self.size(problem), 1 + constraints),
            pace=Pace.first(),
            steps=jnp.zeros(()),
            scatter=Scatter.unknown(self.inner.size, constraints),
            lagrangian=Lagrangian(*jnp.zeros((4, constraints))),
            projection=Projection.unknown(constraints, problem.space.size),
            contest=Contest.of(problem.space, spec, self.size(problem)),
        )

    def suggest(self, problem: Problem, state: Averaged) -> jax.Array:
        recommended, contest = _recommended(state), state.contest
        rows = jnp.concatenate([recommended[None], self.inner.suggest(state.flock)])
        if contest is None:
            return rows
        rows = jnp.where((contest.labels_fixed & is_choice(problem.space))[None], rows[:1], rows)
        challengers = contest.positions(problem.space, recommended, len(rows))
        return jnp.where(contest.is_due, challengers, rows)

    def observe(
        self, problem: Problem, state: Averaged, batch: Batch, context: SearchContext, draw: Draws
    ) -> Averaged:
        searched = partial(self._searched, problem, state, batch, context, draw)
        if state.contest is None:
            return searched()
        space, contest, position = problem.space, state.contest, _recommended(state)
        compared = contest.compared(space, position, batch.answer.table(problem.maximize))
        state = when(~contest.is_due, searched, state)
        contest = where(contest.is_due, compared, contest)
        feasible = contest.standing.is_feasible(problem, state.scatter.variance, batch.counts[0])
        contest, position = contest.relabelled(space, _recommended(state), feasible)
        contest = contest.scheduled(space, position, feasible, take(batch.score, 0).feasible)
        is_late = state.steps > _JOINT_SHARE * (state.steps + context.remaining)
        is_late |= state.steps > _JOINT_STEPS * space.size
        settling = (
            (sum(batch.counts) > 0) & (context.remaining >= 0) & (context.remaining <= _SETTLING)
        )
        contest = contest._replace(
            labels_fixed=contest.labels_fixed | is_late, is_due=contest.is_due & ~settling
        )
        return state._replace(contest=contest, average=state.average._replace(position=position))

    def leader(self, state: Averaged) -> Candidate:
        position, contest = _recommended(state), state.contest
        if contest is not None:
            position = jnp.where(contest.winner < 0, position, contest.starts[contest.winner])
        return Candidate(position, Score.worst((), len(state.scatter.variance) > 0))

    def at_leader(self, problem: Problem, state: Averaged, values: jax.Array) -> jax.Array:
        """The leader's value and constraints, given those of the first row."""
        contest = state.contest
        if contest is None:
            return values
        labels = len(contest.standing.gap) - len(contest.starts)
        own = take(contest.standing, labels + jnp.maximum(contest.winner, 0))
        value = values[0] + (-own.gap if problem.maximize else own.gap)
        return jnp.where(contest.winner < 0, values, jnp.append(value, own.constraints))

    def _searched(
        self, problem: Problem, state: Averaged, batch: Batch, context: SearchContext, draw: Draws
    ) -> Averaged:
        """The state after a step that evaluated the generation."""
        values = batch.answer.table(problem.maximize)
        state = state._replace(ledger=state.ledger.added(values), steps=state.steps + 1)
        constrained, last = sum(batch.counts) > 0, jnp.zeros(())
        if constrained:
            state = state._replace(scatter=state.scatter.added(values[1:, 1:]))
            last = jnp.minimum(_SETTLING, state.steps // FINAL_SHARE)
        settling = (context.remaining >= 0) & (context.remaining < last)
        # The last generation is ranked too, unless it has had few of its scenarios.
        needed = jnp.where(context.remaining == last, 0.5, 1) * state.pace.due
        over = (state.ledger.steps >= needed) & ~settling
        state = when(over, lambda: self._renewed(problem, state, batch, context, draw), state)
        if not constrained:
            return state
        miss = jnp.where(state.scatter.exact, values[0, 1:], jnp.nan)
        projection = state.projection.seen(problem.space, batch.position[0], miss)
        position = projection.onto(problem.space, state.average.position, batch.counts[0])
        return state._replace(
            projection=projection, average=state.average._replace(position=position)
        )

    def _renewed(
        self, problem: Problem, state: Averaged, batch: Batch, context: SearchContext, draw: Draws
    ) -> Averaged:
        """The state for the next generation."""
        ledger, space, means = state.ledger, problem.space, state.ledger.means()
        if sum(batch.counts):
            state, means = self._constrained(problem, state, batch, means)
        scores = jax.vmap(lambda rows: _score(problem, state, batch, rows))(means)
        score = take(scores, 2)
        progress = state.steps / (state.steps + jnp.maximum(context.remaining, 0))
        flock = self.inner.observe(state.flock, take(score, jnp.s_[1:]), progress, draw)
        agreed, spread = agreement(scores, (ledger.counts > 0).all(0)), self.inner.spread(flock)
        pace = state.pace.next(agreed, state.lagrangian.blind, spread, state.steps, space.size)

        centre, average = self.inner.centre(flock), state.average
        beaten = take(score, 1).beats(take(score, 0)) | ~ledger.sound[0]
        choice = is_choice(space)
        if state.contest is not None and choice.any():
            follows = beaten & ~state.contest.labels_fixed
            labels = jnp.round(jnp.where(follows, centre, average.position))
            centre = jnp.where(choice, jnp.clip(labels, space.lower, space.upper), centre)
        # A mean of points with other labels, or other integers under inequalities, means nothing.
        if (jumping := space.integer if batch.counts[0] else choice).any():
            moved = (jumping & (jnp.round(centre) != jnp.round(average.position))).any()
            average = average._replace(steps=jnp.where(moved & beaten, 0, average.steps))
        return state._replace(
            flock=self.inner.widened(flock, pace.least),
            average=average.joined(centre, ledger.steps, beaten),
            ledger=Ledger.empty(*means.shape[1:]),
            pace=pace,
        )

    def _constrained(
        self, problem: Problem, state: Averaged, batch: Batch, means: jax.Array
    ) -> tuple[Averaged, jax.Array]:
        """The state once it has seen a generation's constraints, and the means with a margin."""
        sound, inequalities, space = state.ledger.sound[1:], batch.counts[0], problem.space
        projection = state.projection.refitted(space, batch.position[1:], means[2, 1:, 1:], sound)
        doubt = jnp.sqrt(state.scatter.variance / jnp.maximum(state.ledger.scenarios, 1))
        # Both the last audit and the running mean, of about half the scenarios, are in doubt.
        calls = jnp.maximum(state.steps * self.size(problem) / FINAL_SHARE, FEWEST_CALLS)
        margin = _MARGIN * jnp.sqrt(state.scatter.variance * (1 / calls + 2 / state.steps))
        margin = jnp.minimum(margin, -state.scatter.lowest / 2)  # A chance cannot fall below 0.
        means = means.at[..., 1 : 1 + inequalities].add(margin[None, None, :inequalities])
        reach = projection.reach(space, batch.position[1:])
        lagrangian = state.lagrangian.updated(means[2, 1:], sound, doubt, reach, inequalities)
        scatter = state.scatter.moved()
        return state._replace(projection=projection, lagrangian=lagrangian, scatter=scatter), means


def _recommended(state: Averaged) -> jax.Array:
    return clipped(state.average.position, state.flock.swarm.low, state.flock.swarm.high)


def _score(problem: Problem, state: Averaged, batch: Batch, means: jax.Array) -> Score:
    """What a generation's points are ranked by."""
    if batch.score.excess is None:
        return Score(jnp.where(state.ledger.sound, means[:, 0], jnp.inf), None)
    score, worst = (
        state.lagrangian.score(problem, means, batch.counts[0]),
        jnp.full(len(means), jnp.inf),
    )
    # The last step's cost tells how far outside a point is that `keep_feasible` rules out.
    failed = Score(jnp.where(batch.score.excess < jnp.inf, worst, batch.score.cost), worst)
    return where(state.ledger.sound & jnp.isfinite(score.cost), score, failed)
