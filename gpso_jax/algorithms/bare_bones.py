"""Bare-bones swarms, which draw positions and keep no velocity."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import NON_NEGATIVE, Algorithm, limited
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm


def _between(swarm: Swarm, normal: jax.Array) -> jax.Array:
    own, leader = swarm.personal_best, swarm.leader[None]
    return own / 2 + leader / 2 + abs(own - leader) * normal


def _toward(swarm: Swarm, target: jax.Array, max_velocity: float | None) -> jax.Array:
    if max_velocity is None:
        return target
    return swarm.position + limited(target - swarm.position, max_velocity, swarm)


class BBPSO(Algorithm):
    """Draws each coordinate from N((p + g)/2, |p − g|²).

    Args:
        max_velocity: Limits each move to this fraction of each range.
    """

    max_velocity: float | None = None

    limits: ClassVar = {"max_velocity": NON_NEGATIVE}

    def move(self, swarm: Swarm, memory: Any, draw: Draws) -> tuple[jax.Array, Any]:
        return _toward(swarm, _between(swarm, draw.normal()), self.max_velocity), memory


class BBPSOGJ(Algorithm):
    """`BBPSO` with Gaussian jumps: a particle that has stalled goes to p·(1 + η·N(0, 1)).

    The jump scales with p, so it favours optima at the origin.

    Args:
        jump_scale: η.
        max_stall: A particle jumps after more than this many iterations without improving.
        max_velocity: Limits each move to this fraction of each range.
    """

    jump_scale: float = 1.1
    max_stall: int = 2
    max_velocity: float | None = None

    label: ClassVar = "BBPSO+GJ"
    limits: ClassVar = dict.fromkeys(("jump_scale", "max_stall", "max_velocity"), NON_NEGATIVE)

    def init(self, swarm: Swarm) -> jax.Array:
        return jnp.zeros(len(swarm.position), jnp.int32)

    def move(self, swarm: Swarm, memory: jax.Array, draw: Draws) -> tuple[jax.Array, jax.Array]:
        stall = jnp.where(swarm.improved, 0, memory + 1)
        jumps, normal = stall.astype(float) > jnp.asarray(self.max_stall, float), draw.normal()
        jumped = swarm.personal_best * (1 + self.jump_scale * normal)
        target = jnp.where(jumps[:, None], jumped, _between(swarm, normal))
        return _toward(swarm, target, self.max_velocity), jnp.where(jumps, 0, stall)
