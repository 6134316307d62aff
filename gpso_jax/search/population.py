"""A swarm under an `Algorithm`, as a searcher."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import Algorithm, check_move, clipped
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take, where
from gpso_jax.problem.ranking import Score


class Flock(NamedTuple):
    """The state of a population. The swarm's positions wait to be evaluated."""

    swarm: Swarm
    memory: Any
    """The algorithm's own."""


@pytree
class Population(Searcher):
    """Selects among the particles, then lets the algorithm move them."""

    algorithm: Algorithm
    particles: int = static()

    def size(self, problem: Problem) -> int:
        return self.particles

    def optional_rows(self, problem: Problem) -> np.ndarray:
        return np.ones(self.particles, bool)

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Flock:
        space, position = problem.space, spec.positions(self.particles, draw)
        swarm = Swarm.at(position, space.low, space.high, spec.iterations, spec.constrained)
        swarm = replace(swarm, whole=space.integer.tobytes())
        if spec.given and self.algorithm._centred:
            given = ~jnp.isnan(spec.x0[: self.particles, 0])
            swarm = replace(swarm, improved=swarm.improved.at[: len(given)].set(given))
        return Flock(swarm, jax.tree.map(_strongly_typed, self.algorithm.init(swarm)))

    def suggest(self, problem: Problem, state: Flock) -> jax.Array:
        return state.swarm.position

    def observe(
        self, problem: Problem, state: Flock, batch: Batch, context: SearchContext, draw: Draws
    ) -> Flock:
        swarm = state.swarm
        if batch.as_suggested is not None and self.algorithm._centred:
            batch = batch.only(batch.as_suggested)  # It learns from its own samples alone.
        elif batch.as_suggested is not None:
            swarm = replace(swarm, position=batch.position)
        select = self.selected if context.may_have_x0 else Swarm.select
        return self.moved(Flock(select(swarm, batch.score), state.memory), context.best, draw)

    def selected(self, swarm: Swarm, score: Score) -> Swarm:
        """`swarm.select`. A strategy with one centre is first led by the best point of `x0`.

        Until the first selection, `improved` marks those points.
        """
        after = swarm.select(score)
        if not self.algorithm._centred:
            return after
        given = (swarm.iteration == 0) & swarm.improved & (score.cost < jnp.inf)
        best = where(given, score, Score.worst(given.shape, score.excess is not None)).argbest()
        return replace(after, leader=where(given.any(), take(swarm.position, best), after.leader))

    def moved(self, state: Flock, best: Candidate, draw: Draws) -> Flock:
        """The state after the algorithm's move, from a swarm that has just selected."""
        swarm, memory = state
        moved = self.algorithm.move(swarm, memory, draw.stream("move", swarm.position.shape))
        check_move(self.algorithm, swarm, memory, moved)
        # `best` reads the old positions. Unless the new ones depend on it, XLA copies the old ones.
        low = swarm.low + 0 * (best.position[0] > 0).astype(swarm.low.dtype)
        position = clipped(moved[0].astype(low.dtype), low[None], swarm.high[None])
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved[1], memory)
        return Flock(replace(swarm, position=position, latest=None), memory)

    def leader(self, state: Flock) -> Candidate:
        swarm = state.swarm
        return take(Candidate(swarm.personal_best, swarm.score), swarm.score.argbest())

    def should_restart(
        self, problem: Problem, state: Flock, idle: jax.Array, best: Score
    ) -> jax.Array:
        swarm, cost = state.swarm, self.leader(state).score.cost
        spread = abs(swarm.score.cost - cost).max()
        converged = (spread <= 1e-12 * abs(cost)) & (idle > 5)
        # Closing in on something that is plainly worse than the run's best is not worth finishing.
        # On a plateau the costs are alike too, so most coordinates must have drawn together.
        narrow = jnp.ptp(swarm.personal_best, 0) <= 0.2 * (swarm.high - swarm.low)
        outdone = best.feasible & (spread < 0.1 * (cost - best.cost))
        outdone &= narrow.mean(dtype=float) >= 0.5
        return converged | outdone | (idle > 50 + 3 * problem.space.size)


def swarm_in(state: Any) -> Swarm:
    """The swarm within the state of any searcher that has one."""
    parts = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Swarm))
    return next(part for part in parts if isinstance(part, Swarm))


def _strongly_typed(leaf: Any) -> jax.Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))
