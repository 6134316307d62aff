"""CMA-ES for many variables under noise, whose samples are clipped to the box.

A variable that is best at a bound can then rest there, and stops adding to the noise. A network
with bounded weights has many such.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import clipped
from gpso_jax.algorithms.cmaes import CMAES, Memory
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.gaussian import Gaussian
from gpso_jax.algorithms.swarm import Swarm

_ROOM = 4.0
"""The distribution's own box is this many times as wide as a real variable's range."""
_BEYOND = 4.0
"""The mean stays within this many deviations of the bounds at first, and within one as the
distribution narrows, so that every variable can come back."""
_STRIDE = 1.5
"""The mean's learning rate (c_m). Opposite samples cancel much of a step's noise."""


class Saturating(CMAES):
    """Diagonal CMA-ES, with samples in opposite pairs and a mean that may lie outside the box."""

    def move(self, swarm: Swarm, memory: Memory, draw: Draws) -> tuple[jax.Array, Memory]:
        gaussian, draws = super().move(swarm, memory, draw)[1]
        half = len(draws) // 2
        draws = jnp.concatenate([draws[half:], -draws[half:][:half]])
        step = jnp.where(swarm.iteration > 1, gaussian.mean - memory.gaussian.mean, 0)
        wide = jnp.minimum(_ROOM * gaussian.scale.mean() / self.sigma, 1)
        beyond = (1 + (_BEYOND - 1) * wide) * gaussian.scale * (gaussian.high - gaussian.low)
        mean = clipped(
            gaussian.mean + (_STRIDE - 1) * step, swarm.low - beyond, swarm.high + beyond
        )
        gaussian = replace(gaussian, mean=mean)
        return gaussian.sample(draws), Memory(gaussian, draws)

    def _around_leader(self, swarm: Swarm) -> Gaussian:
        room = np.where(swarm.integer, 1, _ROOM).astype(swarm.low.dtype)
        extra = (room - 1) / 2 * (swarm.high - swarm.low)
        box = swarm.low - extra, swarm.high + extra
        return Gaussian.at(swarm.leader, self.sigma / room, *box, swarm.integer, full=False)
