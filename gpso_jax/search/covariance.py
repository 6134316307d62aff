"""CMA-ES as a searcher. A generation may span steps, so its population grows in fixed shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.gaussian import Gaussian
from gpso_jax.backend.branching import when
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static
from gpso_jax.problem.ranking import Score

_MOST_CORRELATED = 100
"""Beyond this many variables, few budgets repay a full matrix, and only the diagonal is learned."""
_WIDEST_START, _START_LENGTH = 0.25, 1.3
"""σ at a start, as a share of each range; in many dimensions, the length of a whole step."""
_FIRST_POPULATION, _LEAST_POPULATION = 8, 8
"""λ of the first start, for each variable; and the fewest points that a generation ranks. The local
searches take the smooth problems, which leaves the rugged ones, and those need a large λ."""
_GENERATIONS = (250, 2)
"""About the generations to converge, fixed and for each variable. λ leaves the budget that many."""
_LAST_STEPS = 100
"""From this many steps before the end, λ shrinks no further."""
_NEAR_THE_BEST, _NARROWEST_START = 0.6, 0.03
"""The share of the small starts that are at the best point, and the least factor on their σ."""
_PATIENCE = (60, 4)
"""The generations without a better point, fixed and for each variable, that end a start."""
_FLAT = 100
"""Costs within this many rounding errors of each other have converged."""
_NARROW, _OUTDONE = 0.02, 0.01
"""A start this narrow, whose costs vary by this share of its distance from the best, is ended."""


class Evolving(NamedTuple):
    """The state of the covariance search."""

    gaussian: Gaussian
    draws: jax.Array
    """The standard normal numbers behind `position`."""
    position: jax.Array
    leader: Candidate
    population: jax.Array
    """λ: a generation ends with the step that brings it to this many points."""
    spread: jax.Array
    """How far the costs of the last batch lay apart."""


@pytree
class Covariance(Searcher):
    """Draws `count` points a step, in mirrored pairs, from a Gaussian that learns.

    As in Hansen's BIPOP, starts 0, 2, 6, 14, … are wide and double λ. Those between are small.
    """

    count: int = static()

    def size(self, problem: Problem) -> int:
        return self.count

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Evolving:
        space, (low, high) = problem.space, spec.box
        restarts, mean = jnp.asarray(spec.restarts, jnp.int32), spec.positions(1, draw)[0]
        if spec.x0 is None:
            mean = jnp.where(restarts == 0, low / 2 + high / 2, mean)
        sigma = min(_WIDEST_START, _START_LENGTH / space.size**0.5) * (high - low)
        sigma /= jnp.maximum(space.high - space.low, jnp.finfo(mean.dtype).tiny)
        population = _FIRST_POPULATION * space.size * (restarts.astype(float) / 2 + 1)
        if spec.best is not None:
            small = (restarts + 2) & (restarts + 1) != 0
            scale, place = draw.stream("small start").uniform((2,))
            mean = jnp.where(small & (place < _NEAR_THE_BEST), spec.best, mean)
            sigma = jnp.where(small, sigma * _NARROWEST_START**scale, sigma)
            population = jnp.where(small, 0, population)
        full = space.size <= _MOST_CORRELATED
        gaussian = Gaussian.at(mean, sigma, space.low, space.high, space.integer, full)
        leader = Candidate(mean, Score.worst((), spec.constrained))
        sampled = self._sampled(gaussian, draw.stream("first samples"))
        return Evolving(gaussian, *sampled, leader, population, leader.score.cost)

    def suggest(self, problem: Problem, state: Evolving) -> jax.Array:
        return state.position

    def observe(
        self, problem: Problem, state: Evolving, batch: Batch, context: SearchContext, draw: Draws
    ) -> Evolving:
        live = jnp.ones(self.count, bool) if batch.live is None else batch.live
        gaussian, found = state.gaussian.observed(state.draws, batch.score, live), batch.best
        generations = _GENERATIONS[0] + _GENERATIONS[1] * problem.space.size
        steps = jnp.maximum(context.remaining, _LAST_STEPS)
        wanted = jnp.minimum(state.population, steps * self.count / generations)
        assert gaussian.evidence is not None
        complete = gaussian.evidence.points >= jnp.maximum(wanted, _LEAST_POPULATION)
        gaussian = when(complete, gaussian.updated, gaussian)
        spread = jnp.where(live, abs(batch.score.cost - found.score.cost), 0).max()
        return Evolving(
            gaussian,
            *self._sampled(gaussian, draw.stream("samples")),
            leader=found.or_better(state.leader),
            population=state.population,
            spread=jnp.where(spread > 0, spread, jnp.inf),  # The Gaussian sees to plateaus.
        )

    def leader(self, state: Evolving) -> Candidate:
        return state.leader

    def should_restart(
        self, problem: Problem, state: Evolving, idle: jax.Array, best: Score
    ) -> jax.Array:
        cost, gaussian = state.leader.score.cost, state.gaussian
        converged = state.spread < _FLAT * jnp.finfo(cost.dtype).eps * abs(cost)
        outdone = best.feasible & (state.spread < _OUTDONE * (cost - best.cost))
        generations = idle.astype(float) / jnp.maximum(state.population / self.count, 1)
        stagnant = generations > _PATIENCE[0] + _PATIENCE[1] * problem.space.size
        return (
            gaussian.should_restart | converged | outdone & (gaussian.spread < _NARROW) | stagnant
        )

    def _sampled(self, gaussian: Gaussian, draw: Draws) -> tuple[jax.Array, jax.Array]:
        size = len(gaussian.mean)
        # Without the barrier, XLA would compute each number once for each sign.
        half = jax.lax.optimization_barrier(draw.normal(((self.count + 1) // 2, size)))
        draws = jnp.stack([half, -half], 1).reshape(-1, size)[: self.count]
        return draws, gaussian.sample(draws)
