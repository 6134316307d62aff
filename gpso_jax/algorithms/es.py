"""An evolution strategy that follows an estimated gradient, after Salimans et al. (2017)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import Algorithm, clipped
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.sampling import SHARE, latest, ranks, require_population
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.pytree import where

_LEARNING_RATE = 0.01
"""Adam then crosses the box in a hundred steps, the default length of a run."""
_LEAST_INTEGER_SIGMA = 0.3
"""In units. About one sample in ten then tries another value, so an integer keeps a gradient."""


class Memory(NamedTuple):
    """What ES remembers."""

    mean: jax.Array
    """θ, in coordinates that run from −1/2 to 1/2 across the box."""
    optimizer: Any
    noise: jax.Array
    """The ε behind each pair of the current positions."""


class ES(Algorithm):
    """Evaluates pairs θ ± σ·ε, and gives the gradient mean(u·ε) to an Optax optimizer.

    u is a point's rank, centred to lie between −1/2 and 1/2. θ starts at `x0`, or else at the
    best of the starting points. In an odd population, the last point is θ itself.

    Args:
        optimizer: An Optax optimizer, whose steps are shares of each range. None is `adam(0.01)`.
        sigma: The first σ, as a share of each range.
        decay: What is left of σ at the end of the run. It shrinks geometrically; 1 holds it.
    """

    optimizer: Any = None
    sigma: float = 0.1
    decay: float = 0.01

    limits: ClassVar = {"sigma": SHARE, "decay": SHARE}
    _centred: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                f"ES: optimizer must be an Optax optimizer such as optax.adam(0.01), "
                f"not {self.optimizer!r}."
            )

    def init(self, swarm: Swarm) -> Memory:
        require_population(swarm, 2)
        width = swarm.high - swarm.low
        mean = (swarm.leader - swarm.low) / jnp.where(width > 0, width, 1) - 0.5
        noise = jnp.zeros((len(swarm.position) // 2, len(mean)))
        return Memory(mean, self._optimizer().init(mean), noise)

    def move(self, swarm: Swarm, memory: Memory, draw: Draws) -> tuple[jax.Array, Memory]:
        population, pairs, width = len(swarm.position), len(memory.noise), swarm.high - swarm.low
        u = ranks(latest(swarm)) / (population - 1)  # Its centre cancels within a pair.
        gradient = ((u[:pairs] - u[pairs : 2 * pairs])[:, None] * memory.noise).mean(0) / 2
        with jax.numpy_dtype_promotion("standard"):  # Optax relies on it.
            step, state = self._optimizer().update(gradient, memory.optimizer, memory.mean)
        moved = Memory(clipped(memory.mean + step, -0.5, 0.5), state, memory.noise)
        # The starting points are no samples around θ.
        mean, state, _ = where(swarm.iteration == 1, self.init(swarm), moved)

        sigma = self.sigma * self.decay**swarm.progress * width
        sigma = jnp.where(swarm.integer, jnp.maximum(sigma, _LEAST_INTEGER_SIGMA), sigma)
        noise = draw.normal(memory.noise.shape)
        mirrored = jnp.concatenate([noise, -noise, jnp.zeros((population % 2, len(mean)))])
        centre = swarm.low + (mean + 0.5) * width
        return centre[None] + sigma[None] * mirrored, Memory(mean, state, noise)

    def _centre(self, swarm: Swarm, memory: Memory) -> jax.Array:
        return swarm.low + (memory.mean + 0.5) * (swarm.high - swarm.low)

    def _optimizer(self) -> Any:
        import optax  # Here, because it is slow to import.

        return optax.adam(_LEARNING_RATE) if self.optimizer is None else self.optimizer
