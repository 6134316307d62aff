"""Standard particle swarm optimization."""

from dataclasses import field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import ANY, NON_NEGATIVE, Algorithm, limited, scheduled
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.pytree import where

VELOCITY_LIMITS = {
    "c1": NON_NEGATIVE,
    "c2": NON_NEGATIVE,
    "inertia": ANY,
    "max_velocity": NON_NEGATIVE,
}


def accelerate(
    rule: Any,
    swarm: Swarm,
    velocity: jax.Array,
    inertia: Any,
    factors: tuple[jax.Array, jax.Array],
    guide: jax.Array | None = None,
) -> jax.Array:
    """v ← ω·v + c1·r1·(p − x) + c2·r2·(g − x), within the rule's velocity limit.

    g is the leader, unless `guide` gives each particle its own.
    """
    r1, r2 = factors
    guide = swarm.leader[None] if guide is None else guide
    own = rule.c1 * r1 * (swarm.personal_best - swarm.position)
    social = rule.c2 * r2 * (guide - swarm.position)
    return limited(inertia * velocity + own + social, rule.max_velocity, swarm)


class PSO(Algorithm):
    """Particle swarm with inertia: v ← ω·v + c1·r1·(p − x) + c2·r2·(g − x), then x ← x + v.

    Args:
        c1: The pull toward the personal best.
        c2: The pull toward the leader.
        inertia: ω, a number or an Optax schedule. The defaults are the constriction values.
        max_velocity: A fraction of each range, or None.
        per_particle: Share r1 and r2 across a particle's coordinates.
        topology: "global", or "ring", where g is the best of a particle and its two neighbours.
    """

    c1: float = 1.49618
    c2: float = 1.49618
    inertia: Any = 0.7298
    max_velocity: float | None = None
    per_particle: bool = False
    topology: str = field(default="global", kw_only=True, metadata={"newer": True})

    limits: ClassVar = VELOCITY_LIMITS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.topology not in ("global", "ring"):
            raise ValueError(f'PSO: topology must be "global" or "ring", not {self.topology!r}.')

    def init(self, swarm: Swarm) -> jax.Array:
        return jnp.zeros_like(swarm.position)

    def move(self, swarm: Swarm, memory: jax.Array, draw: Draws) -> tuple[jax.Array, jax.Array]:
        if self.per_particle:
            r1, r2 = (r[:, None] for r in draw.pair(draw.shape[:1]))
        else:
            r1, r2 = draw.pair()
        guide = _best_neighbours(swarm) if self.topology == "ring" else None
        velocity = accelerate(self, swarm, memory, scheduled(self.inertia, swarm), (r1, r2), guide)
        return swarm.position + velocity, velocity


def _best_neighbours(swarm: Swarm) -> jax.Array:
    """For each particle, the best personal best among its own and those on either side."""
    best = own = (swarm.personal_best, swarm.score.relaxed(swarm.allowance))
    for side in (1, -1):
        other = jax.tree.map(partial(jnp.roll, shift=side, axis=0), own)
        best = where(other[1].beats(best[1]), other, best)
    return best[0]
