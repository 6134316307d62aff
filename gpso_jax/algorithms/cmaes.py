"""The covariance matrix adaptation evolution strategy. `gaussian.py` has its equations."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import Algorithm
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.gaussian import Gaussian
from gpso_jax.algorithms.sampling import SHARE, latest, require_population
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.pytree import where

_MOST_CORRELATED = 256
"""Correlations take some 30·n² evaluations to learn and n³ operations a step, which beyond this
many variables few budgets repay."""


class Memory(NamedTuple):
    """The distribution, and the standard normal draws behind the current positions."""

    gaussian: Gaussian
    draws: jax.Array


class CMAES(Algorithm):
    """Active CMA-ES with diagonal decoding, and a margin that keeps integers from freezing.

    Each step samples the population from a normal distribution, moves the mean toward the better
    half, and stretches the distribution along the steps that paid. It starts at `x0`, or else at
    the best of the starting points.

    Args:
        sigma: The first standard deviation, as a share of each range.
        diagonal: Learn no correlations, which takes time and memory linear in the number of
            variables. None chooses that for more than 256.
    """

    sigma: float = 0.2
    diagonal: bool | None = None

    limits: ClassVar = {"sigma": SHARE}
    _centred: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.diagonal, bool | None):
            raise ValueError(f"CMAES: diagonal must be True, False or None, not {self.diagonal!r}.")

    def init(self, swarm: Swarm) -> Memory:
        require_population(swarm, 2)
        return Memory(
            replace(self._around_leader(swarm), evidence=None), jnp.zeros_like(swarm.position)
        )

    def move(self, swarm: Swarm, memory: Memory, draw: Draws) -> tuple[jax.Array, Memory]:
        learnt = memory.gaussian.observed(memory.draws, latest(swarm)).updated()
        # The starting points are no samples of the distribution.
        gaussian = where(
            swarm.iteration == 1, self.init(swarm).gaussian, replace(learnt, evidence=None)
        )
        draws = draw.normal()
        return gaussian.sample(draws), Memory(gaussian, draws)

    def _centre(self, swarm: Swarm, memory: Memory) -> jax.Array:
        return memory.gaussian.centre

    def _around_leader(self, swarm: Swarm) -> Gaussian:
        many = len(swarm.leader) > _MOST_CORRELATED
        full = not (many if self.diagonal is None else self.diagonal)
        return Gaussian.at(swarm.leader, self.sigma, swarm.low, swarm.high, swarm.integer, full)
