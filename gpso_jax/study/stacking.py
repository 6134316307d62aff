"""The step for a stack of runs, one for each plain algorithm.

Each algorithm moves its own slice and the rest is mapped over the stack, so the objective compiles
once. Mapping a switch over the algorithms would run every one of them on every slice.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.population import Flock, Population
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Candidate
from gpso_jax.engine.step import Evaluate, step
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, take


@pytree
class _Selecting(Population):
    """A population that leaves its move to the caller."""

    def moved(self, state: Flock, best: Candidate, draw: Draws) -> Flock:
        return state


def stacked(runs: list[Run]) -> tuple[Run, tuple[Any, ...]]:
    """Runs that start from the same points, as one stack and the algorithms' memories."""
    common = replace(runs[0], state=runs[0].state._replace(memory=None))
    stack = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(runs)), common)
    return stack, tuple(run.state.memory for run in runs)


def stacked_step(
    problem: Problem,
    populations: list[Any],
    runs: Run,
    memories: tuple[Any, ...],
    evaluate: Evaluate,
) -> tuple[Run, tuple[Any, ...]]:
    """One step of every run of the stack."""
    selecting = _Selecting(**vars(populations[0]))
    after = jax.vmap(lambda run: step(problem, selecting, run, evaluate))(runs)
    flocks = []
    for index, (population, memory) in enumerate(zip(populations, memories, strict=True)):
        run, draw = take(after, index), take(runs, index).draws("step")
        flock = Flock(run.state.swarm, memory)
        flocks.append(population.moved(flock, run.best.candidate(problem), draw))
    position = jnp.stack([flock.swarm.position for flock in flocks])
    swarms = replace(after.state.swarm, position=position, latest=None)
    return replace(after, state=Flock(swarms, None)), tuple(flock.memory for flock in flocks)
