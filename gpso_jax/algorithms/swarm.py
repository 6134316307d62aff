"""The swarm, and the selection that every algorithm shares."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import when
from gpso_jax.problem.pytree import pytree, static, where
from gpso_jax.problem.ranking import Score


@pytree
class Swarm:
    """What an algorithm sees. Positions have shape (particles, coordinates)."""

    position: jax.Array
    """Where each particle is (x)."""
    personal_best: jax.Array
    """The best position of each particle (p)."""
    score: Score
    """The scores of the personal bests."""
    improved: jax.Array
    """Whether each particle's latest position beat its personal best."""
    leader: jax.Array
    """The best of the personal bests (g)."""
    low: jax.Array
    high: jax.Array
    """The box. Positions are clipped to it after every move."""
    iteration: jax.Array
    """The number of the move to be made (t), from 1."""
    iterations: jax.Array
    """The number of moves planned (NI)."""
    first_allowance: jax.Array
    """The value that ε shrinks from."""
    latest: Score | None = None
    """The scores of `position`. Only `move` gets them; a stored swarm's positions have none yet."""
    whole: bytes = static(default=b"")
    """`integer`, in a form that can be part of a compiled program."""

    @classmethod
    def at(
        cls, position: jax.Array, low: Any, high: Any, iterations: Any, constrained: bool
    ) -> "Swarm":
        """A swarm whose positions have not been evaluated yet."""
        return cls(
            position=position,
            personal_best=position,
            score=Score.worst(position.shape[:1], constrained),
            improved=jnp.zeros(len(position), bool),
            leader=position[0],
            low=jnp.asarray(low),
            high=jnp.asarray(high),
            iteration=jnp.int32(0),
            iterations=jnp.asarray(iterations, jnp.int32),
            first_allowance=jnp.zeros((), position.dtype),
        )

    @property
    def integer(self) -> np.ndarray:
        """Which coordinates are rounded to whole numbers. Their box is half a unit wider."""
        return np.frombuffer(self.whole or bytes(self.position.shape[-1]), bool)

    @property
    def progress(self) -> jax.Array:
        """t / NI, at most 1."""
        planned = jnp.maximum(self.iterations, 1).astype(float)
        return jnp.minimum(self.iteration.astype(float) / planned, 1)

    @property
    def allowance(self) -> jax.Array:
        """The violation ε that counts as feasible for now. It reaches 0 halfway through."""
        return self.first_allowance * jnp.maximum(1 - 2 * self.progress, 0) ** 4

    def order(self) -> jax.Array:
        """The indices of the particles, from the best personal best to the worst."""
        return self.score.relaxed(self.allowance).order()

    def select(self, score: Score) -> "Swarm":
        """Update the bests, given the scores of the current positions."""
        swarm, excess = replace(self, latest=score), score.excess
        if excess is not None:
            first = when(self.iteration == 0, lambda: _lower_quintile(excess), self.first_allowance)
            swarm = replace(swarm, first_allowance=first)
        new, old = score.relaxed(swarm.allowance), self.score.relaxed(swarm.allowance)
        # A tie moves the personal best too, which lets a swarm drift across a plateau.
        personal_best, score = where(
            old.beats(new), (self.personal_best, self.score), (self.position, score)
        )
        return replace(
            swarm,
            personal_best=personal_best,
            score=score,
            improved=new.beats(old),
            leader=personal_best[score.relaxed(swarm.allowance).argbest()],
            iteration=self.iteration + 1,
        )


def _lower_quintile(excess: jax.Array) -> jax.Array:
    value = excess[Score(excess, None).order()[len(excess) // 5]]
    return jnp.where(value < jnp.inf, value, 0)
