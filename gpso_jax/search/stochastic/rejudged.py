"""A population that keeps no lucky score."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from gpso_jax.algorithms import cmaes
from gpso_jax.algorithms.base import clipped
from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Candidate, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take
from gpso_jax.problem.ranking import Score
from gpso_jax.search.population import Flock, Population


@pytree
class Rejudged:
    """Proposes its centre, its positions, and again any personal bests that its algorithm keeps."""

    population: Population
    reach: float | None = static(default=None)
    """How far the starting points lie from `x0` or the middle, as a share of each range."""

    @property
    def size(self) -> int:
        """How many positions it proposes."""
        return 1 + self.population.particles * (1 if self.population.algorithm._centred else 2)

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Flock:
        """The state before any evaluation."""
        if self.reach is not None:
            low, high = spec.box
            middle = jnp.asarray(low / 2 + high / 2)
            if spec.x0 is not None:
                middle = jnp.where(jnp.isnan(spec.x0[0]), middle, spec.x0[0])
            box, half = problem.space, self.reach * (high - low)
            near = jnp.maximum(middle - half, box.low), jnp.minimum(middle + half, box.high)
            spec = spec._replace(box=near)
        return self.population.start(problem, spec, draw)

    def centre(self, state: Flock) -> jax.Array:
        """The position that the algorithm believes in."""
        return clipped(self.population.algorithm._centre(*state), state.swarm.low, state.swarm.high)

    def suggest(self, state: Flock) -> jax.Array:
        """The positions of a generation."""
        rows = [self.centre(state)[None], state.swarm.position, state.swarm.personal_best]
        return jnp.concatenate(rows)[: self.size]

    def observe(self, state: Flock, score: Score, progress: jax.Array, draw: Draws) -> Flock:
        """The next generation, once this share of the search is over."""
        swarm, count = state.swarm, self.population.particles
        kept = Score.worst((count,), score.excess is not None)
        if self.size > 1 + count:
            kept = take(score, jnp.s_[1 + count :])
        swarm = self.population.selected(
            replace(swarm, score=kept), take(score, jnp.s_[1 : 1 + count])
        )
        # Schedules count moves, and a move takes ever more steps.
        moves = jnp.minimum(swarm.iteration.astype(float) / progress, 2.0**30)
        swarm = replace(swarm, iterations=jnp.ceil(moves).astype(jnp.int32))
        leader = Candidate(swarm.leader, take(score, 0))
        return self.population.moved(Flock(swarm, state.memory), leader, draw)

    def spread(self, state: Flock) -> jax.Array:
        """The largest deviation of CMA-ES, as a share of a range; 0 for any other algorithm."""
        memory = state.memory
        return memory.gaussian.spread if isinstance(memory, cmaes.Memory) else jnp.zeros(())

    def widened(self, state: Flock, least: jax.Array) -> Flock:
        """The generation drawn again with a `spread` of at least `least`, if it has one."""
        if not isinstance(state.memory, cmaes.Memory):
            return state
        gaussian, draws = state.memory
        factor = jnp.maximum(least / jnp.where(gaussian.spread > 0, gaussian.spread, 1), 1)
        gaussian = replace(
            gaussian, scale=jnp.where(state.swarm.integer, 1, factor) * gaussian.scale
        )
        position = clipped(gaussian.sample(draws), state.swarm.low[None], state.swarm.high[None])
        swarm = replace(state.swarm, position=position)
        return Flock(swarm, cmaes.Memory(gaussian, draws))
