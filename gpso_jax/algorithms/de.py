"""Classic differential evolution, after Storn and Price (1997)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import NON_NEGATIVE, PROBABILITY, Algorithm, rows
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm


class DE(Algorithm):
    """Differential evolution, rand/1/bin. The personal bests are the population.

    A mutant is p_a + F·(p_b − p_c), from three other particles, and is crossed with p.

    Args:
        scale: F.
        crossover: CR, the chance that a coordinate comes from the mutant.
    """

    scale: float = 0.5
    crossover: float = 0.9

    limits: ClassVar = {"scale": NON_NEGATIVE, "crossover": PROBABILITY}

    def move(self, swarm: Swarm, memory: None, draw: Draws) -> tuple[jax.Array, None]:
        a, b, c = (rows(swarm.personal_best, donor) for donor in draw.donors(3, others=True))
        return crossed(swarm, a + self.scale * (b - c), self.crossover, draw), memory


def crossed(swarm: Swarm, mutant: jax.Array, rate: Any, draw: Draws) -> jax.Array:
    """Binomial crossover with the personal bests. At least one coordinate is the mutant's."""
    parents = swarm.personal_best
    population, size = parents.shape
    # A coordinate that leaves the box goes halfway to the bound, which keeps the spread.
    low, high = swarm.low[None], swarm.high[None]
    mutant = jnp.where(mutant < low, parents / 2 + low / 2, mutant)
    mutant = jnp.where(mutant > high, parents / 2 + high / 2, mutant)
    always = draw.integers(size, (population,))[:, None] == jnp.arange(size, dtype="int32")[None]
    return jnp.where(always | (draw.uniform() < rate), mutant, parents)
