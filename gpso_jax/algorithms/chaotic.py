"""PSO-T7 and PSO-T8, whose random factors come from a normal and from the logistic map."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import PROBABILITY, Algorithm, scheduled
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.pso import VELOCITY_LIMITS, accelerate
from gpso_jax.algorithms.swarm import Swarm

Memory = tuple[jax.Array, jax.Array]


class PSOT7(Algorithm):
    """v ← v + c1·r1·(p − x) + c2·r2·(g − x), with r1 = |N(0, 1)| and r2 from y ← 4y(1 − y).

    Each coordinate of each particle follows its own orbit of the map. The first starts at
    `chaos_start`, and the others are spread from there over the map's stationary distribution.
    Rounding can drop an orbit onto a fixed point; it then starts again at random.

    Args:
        c1: The pull toward the personal best.
        c2: The pull toward the leader.
        inertia: A number or an Optax schedule.
        chaos_start: y(0).
        max_velocity: A fraction of each range, or None.
    """

    c1: float = 2.0
    c2: float = 2.0
    inertia: Any = 1.0
    chaos_start: float = 0.48
    max_velocity: float | None = None

    label: ClassVar = "PSO-T7"
    limits: ClassVar = VELOCITY_LIMITS | {"chaos_start": PROBABILITY}

    def init(self, swarm: Swarm) -> Memory:
        # y = sin²(angle) is stationary for a uniform angle; golden-ratio steps cover it evenly.
        index = jnp.arange(swarm.position.size, dtype=jnp.uint32).reshape(swarm.position.shape)
        turns = (index * jnp.uint32(0x9E3779B9)).astype(float) * 2.0**-32
        chaos = jnp.sin(jnp.arcsin(jnp.sqrt(self.chaos_start)) + jnp.pi * turns) ** 2
        return jnp.zeros_like(swarm.position), chaos

    def move(self, swarm: Swarm, memory: Memory, draw: Draws) -> tuple[jax.Array, Memory]:
        velocity, previous = memory
        chaos = 4 * previous * (1 - previous)
        chaos = jnp.where((chaos <= 0) | (chaos == previous), draw.uniform(), chaos)
        factors = self.factors(abs(draw.normal()), chaos)
        velocity = accelerate(self, swarm, velocity, scheduled(self.inertia, swarm), factors)
        return swarm.position + velocity, (velocity, chaos)

    def factors(self, normal: jax.Array, chaos: jax.Array) -> tuple[jax.Array, jax.Array]:
        """r1 and r2."""
        return normal, chaos


class PSOT8(PSOT7):
    """`PSOT7` with r1 and r2 swapped."""

    label: ClassVar = "PSO-T8"

    def factors(self, normal: jax.Array, chaos: jax.Array) -> tuple[jax.Array, jax.Array]:
        return chaos, normal
