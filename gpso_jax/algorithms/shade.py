"""Differential evolution with success-history adaptation, after Tanabe and Fukunaga's SHADE."""

from dataclasses import field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import PROBABILITY, Algorithm, rows
from gpso_jax.algorithms.de import crossed
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.problem import count_of
from gpso_jax.problem.pytree import where


class Memory(NamedTuple):
    """What SHADE remembers. Columns of `history` and `tried` are F and CR."""

    history: jax.Array
    """Means of the values that succeeded, newest first."""
    tried: jax.Array
    """The values behind each particle's current position."""
    parents: jax.Array
    """The personal bests that the current positions competed with."""
    archive: jax.Array
    """For each particle, the last personal best that was beaten."""


class SHADE(Algorithm):
    """Adaptive differential evolution: current-to-pbest/1 with binomial crossover and an archive.

    The personal bests are the population. A trial is p + F·(p_elite − p) + F·(p_a − q_b), where q
    is the population with the archive. Each trial draws its own F and crossover rate CR around
    values that succeeded lately. Successes count equally, so only the ranking of points matters.

    Args:
        elite: The share of the population that p_elite is drawn from.
        history: How many past generations' successes are remembered.
    """

    elite: float = 0.2
    history: int = field(default=6, metadata={"static": True})

    limits: ClassVar = {"elite": PROBABILITY}

    def init(self, swarm: Swarm) -> Memory:
        history = jnp.full((count_of("history", self.history), 2), 0.5, float)
        tried = jnp.full((len(swarm.position), 2), 0.5, float)
        return Memory(history, tried, swarm.position, swarm.position)

    def move(self, swarm: Swarm, memory: Memory, draw: Draws) -> tuple[jax.Array, Memory]:
        parents = swarm.personal_best
        population = len(parents)
        archive = where(swarm.improved, memory.parents, memory.archive)
        history = _learn(memory, swarm.improved)
        tried = _sample(history, draw)
        scale, crossover = tried[:, :1], tried[:, 1:]

        elite = jnp.clip(jnp.round(self.elite * population), 2, population)
        best = rows(parents, rows(swarm.order(), draw.integers(elite, (population,))))
        a, b = draw.donors(2, others=True)
        other = where(draw.uniform((population,)) < 0.5, rows(archive, b), rows(parents, b))
        mutant = parents + scale * (best - parents) + scale * (rows(parents, a) - other)
        return crossed(swarm, mutant, crossover, draw), Memory(history, tried, parents, archive)


def _learn(memory: Memory, improved: jax.Array) -> jax.Array:
    """Add the Lehmer means of the values that succeeded to the history."""
    good = where(improved, memory.tried, jnp.zeros_like(memory.tried))
    total = good.sum(0)
    means = (good**2).sum(0) / jnp.maximum(total, 1e-9)
    return jnp.where(total[0] > 0, jnp.vstack([means, memory.history[:-1]]), memory.history)


def _sample(history: jax.Array, draw: Draws) -> jax.Array:
    """F from a Cauchy distribution cut off at 0, and CR from a normal, both at most 1."""
    shape = draw.shape[:1]
    centre = rows(history, draw.integers(len(history), shape))
    least = jnp.arctan(-centre[:, 0] / 0.1)
    scale = centre[:, 0] + 0.1 * jnp.tan(least + (jnp.pi / 2 - least) * draw.uniform(shape))
    crossover = centre[:, 1] + 0.1 * draw.normal(shape)
    return jnp.clip(jnp.stack([abs(scale), crossover], 1), 0, 1)
