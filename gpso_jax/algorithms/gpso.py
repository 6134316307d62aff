"""The global particle swarm of Chen and Li (IEEE Access, 2021, doi:10.1109/ACCESS.2021.3049175)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import NON_NEGATIVE, PROBABILITY, Algorithm, rows, scheduled
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.pso import VELOCITY_LIMITS, accelerate
from gpso_jax.algorithms.swarm import Swarm


class GPSO(Algorithm):
    """A swarm with cosine inertia, mutation and perturbation, as the paper prints it.

    After the usual move, each coordinate may be mutated, x ← p_a + F·r·(p_b − p_c), and then
    perturbed, x ← x + r·(p_d − p_e). The donors a to e are drawn once per particle.

    Args:
        c1: The pull toward the personal best.
        c2: The pull toward the leader.
        inertia: A number or an Optax schedule in place of ω = (cos(2πt/T) + 1)/2.
        cycles: How many periods the cosine has in a run: T = NI/`cycles`.
        mutation_rate: A number or an Optax schedule in place of the line from p_min to p_max.
        min_mutation_rate: p_min.
        max_mutation_rate: p_max.
        mutation_scale: F.
        perturbation_rate: A probability in place of 1/(5N) for N coordinates.
        max_velocity: A fraction of each range. The paper names none; in many dimensions the
            swarm diverges without one, and 0.1 works well.

    >>> import optax
    >>> falling = GPSO(inertia=optax.linear_schedule(0.9, 0.4, 100), max_velocity=0.1)
    """

    c1: float = 2.0
    c2: float = 2.0
    inertia: Any = None
    cycles: float = 10.0
    mutation_rate: Any = None
    min_mutation_rate: float = 0.01
    max_mutation_rate: float = 0.1
    mutation_scale: float = 2.0
    perturbation_rate: float | None = None
    max_velocity: float | None = None

    limits: ClassVar = VELOCITY_LIMITS | {
        "cycles": NON_NEGATIVE,
        "mutation_rate": PROBABILITY,
        "min_mutation_rate": PROBABILITY,
        "max_mutation_rate": PROBABILITY,
        "mutation_scale": NON_NEGATIVE,
        "perturbation_rate": PROBABILITY,
    }

    def init(self, swarm: Swarm) -> jax.Array:
        return jnp.zeros_like(swarm.position)

    def move(self, swarm: Swarm, memory: jax.Array, draw: Draws) -> tuple[jax.Array, jax.Array]:
        velocity = accelerate(self, swarm, memory, self.inertia_at(swarm), draw.pair())
        position = self.mutate(swarm, swarm.position + velocity, draw)
        return self.perturb(swarm, position, draw), velocity

    def inertia_at(self, swarm: Swarm) -> Any:
        """Equation 4."""
        if self.inertia is not None:
            return scheduled(self.inertia, swarm)
        # Without `% 1`, XLA regroups the product under `vmap`, which changes the last digit.
        return (jnp.cos(2 * jnp.pi * (self.cycles * swarm.progress % 1)) + 1) / 2

    def mutate(self, swarm: Swarm, position: jax.Array, draw: Draws) -> jax.Array:
        """Equations 5 and 6."""
        rate = scheduled(self.mutation_rate, swarm)
        if rate is None:
            rise = self.max_mutation_rate - self.min_mutation_rate
            rate = self.min_mutation_rate + rise * swarm.progress
        a, b, c = (rows(swarm.personal_best, donor) for donor in draw.donors(3))
        happens, factor = draw.event(rate)
        return jnp.where(happens, a + self.mutation_scale * factor * (b - c), position)

    def perturb(self, swarm: Swarm, position: jax.Array, draw: Draws) -> jax.Array:
        """Equation 7."""
        rate = self.perturbation_rate
        d, e = (rows(swarm.personal_best, donor) for donor in draw.donors(2, others=True))
        happens, factor = draw.event(1 / (5 * position.shape[1]) if rate is None else rate)
        return jnp.where(happens, position + factor * (d - e), position)
