"""The local search where constraints are few: rounds of L-BFGS, in time linear in the variables."""

from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import materialize_bools, when
from gpso_jax.backend.linear import dot
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, where
from gpso_jax.search.local import settings, slopes
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.curvature import Pairs
from gpso_jax.search.local.rounds import History, Round, first_round, next_round
from gpso_jax.search.local.settings import Odds
from gpso_jax.search.local.slopes import Linear
from gpso_jax.search.local.termination import longest_descent
from gpso_jax.search.local.walk import Progress, Walk


class Walking(NamedTuple):
    """The state of the quasi-Newton search."""

    walk: Walk
    pairs: Pairs
    round: Round
    history: History


@pytree
class QuasiNewton(Searcher):
    """Descends from the start of each round. It holds the integers where they are."""

    counts: tuple[int, int] = static()
    probes: int = static()
    """How many points a step takes beside the trial."""
    odds: Odds = field(default_factory=Odds)

    def size(self, problem: Problem) -> int:
        return 1 + self.probes

    def evaluations_per_step(self, problem: Problem) -> int:
        return self.size(problem) + problem.autodiff

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Walking:
        history, round_, _ = first_round(problem.space, spec, draw)
        walk = Walk.at(round_.anchor, sum(self.counts), jnp.ones((), float))
        return Walking(walk, Pairs.none(problem.space.size), round_, history)

    def suggest(self, problem: Problem, state: Walking) -> jax.Array:
        return state.walk.points(state.round.box(problem.space), self.probes)

    def observe(
        self, problem: Problem, state: Walking, batch: Batch, context: SearchContext, draw: Draws
    ) -> Walking:
        space, draw = problem.space, draw.stream("quasi-Newton")
        box, constraints = state.round.box(space), Constraints.of(problem, self.counts)
        table, history = batch.answer.table(problem.maximize), state.history.seeing(batch.best)
        old, found, complete = _measured(problem, state.walk, box, table)
        walk, progress = materialize_bools(old.judged(table, complete, box, constraints))
        s, y, direct = old.secant(found, box)
        over = materialize_bools(_is_over(old, found, progress, direct, history, state.round))

        forget = over | progress.stalled & (old.stalls + 1 == settings.STALLS_TO_FORGET)
        pairs = state.pairs.updated(s, y, progress.accepted & (old.length > 0), forget)
        walk = when(
            progress.accepted,
            lambda: old.onward(found, progress.gain, direct, pairs, box, constraints),
            walk,
        )
        walk = where(progress.stalled, walk.in_doubt(box, draw.uniform(())), walk)

        whole = jnp.int32(0), space.size
        after, round_, _ = next_round(
            space, history, context, jnp.bool_(True), whole, self.odds, draw
        )
        fresh = Walk.at(round_.anchor, sum(self.counts), round_.tactics.spacing)
        walk, round_, history = where(over, (fresh, round_, after), (walk, state.round, history))
        return Walking(walk, pairs, round_, history)

    def leader(self, state: Walking) -> Candidate:
        return state.history.incumbent


def _measured(
    problem: Problem, walk: Walk, box: Box, table: jax.Array
) -> tuple[Walk, Linear, jax.Array]:
    """The walk with this batch in its gauge, the model at the trial, and whether it is complete."""
    if problem.autodiff:
        exact = slopes.differentiated(problem, box, walk.gauge.x, lambda x: x).slopes
        return walk, Linear(walk.gauge.x, table[0], exact), jnp.bool_(True)
    gauge, found, complete = walk.gauge.measured(box, table)
    return walk._replace(gauge=gauge), found, complete


def _is_over(
    walk: Walk,
    found: Linear,
    progress: Progress,
    direct: jax.Array,
    history: History,
    round_: Round,
) -> jax.Array:
    """Whether a descent has converged, has had its share of steps, or cannot beat the incumbent."""
    cutoff, trailing = history.cutoff(round_), history.idle > walk.age
    promise = settings.WARY_DOUBT * abs(dot(walk.iterate.slopes[0], walk.step))
    hopeless = progress.accepted & direct & (walk.age > 2) & (found.values[0] - promise > cutoff)
    hopeless |= progress.stalled & (walk.iterate.values[0] > cutoff)
    converged = progress.stalled & (walk.stalls + 1 >= settings.MOST_LINE_STALLS)
    # A step here costs no quadratic program, so a descent may be twice as long.
    long = walk.age > 2 * longest_descent(len(found.x))
    return progress.undefined | converged | long | hopeless & trailing
