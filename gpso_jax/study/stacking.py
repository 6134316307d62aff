"""The step for a stack of runs, one for each plain algorithm.

Each algorithm moves its own slice and the rest is mapped over the stack, so the objective compiles
once. Mapping a switch over the algorithms would run every one of them on every slice.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Candidate
from gpso_jax.engine.step import Evaluate, step
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, take
from gpso_jax.search.population import Flock, Population


@pytree
class _Selecting(Population):
    """A population that leaves its move to the caller."""

    def moved(self, state: Flock, best: Candidate, draw: Draws) -> Flock:
        return state


def stacked(runs: list[Run]) -> tuple[Run, tuple[Any, ...]]:
    """Runs that start from the same points, as one stack and the algorithms' memories."""
    common = replace(runs[0], state=runs[0].state._replace(memory=None))
    stack = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, [len(runs)]), common)
    return stack, tuple(run.state.memory for run in runs)


def stacked_step(
    problem: Problem,
    populations: list[Any],
    runs: Run,
    memories: tuple[Any, ...],
    evaluate: Evaluate,
) -> tuple[Run, tuple[Any, ...]]:
    """One step of every run of the stack."""
    selecting, first = _Selecting(**vars(populations[0])), take(runs, 0)

    def selected(run: Run) -> Run:
        # With one count for all, what only the first iteration needs stays behind a branch.
        swarm = replace(run.state.swarm, iteration=first.state.swarm.iteration)
        return step(problem, selecting, replace(run, state=Flock(swarm, None)), evaluate)

    after, flocks = jax.vmap(selected)(runs), []
    for index, (population, memory) in enumerate(zip(populations, memories, strict=True)):
        run, draw = take(after, index), first.draws("step")  # All have the same seed.
        flock = Flock(run.state.swarm, memory)
        flocks.append(population.moved(flock, run.best.candidate(problem), draw))
    position = jnp.empty_like(after.state.swarm.position)
    for index, flock in enumerate(flocks):  # `jnp.stack` would make one kernel of all the moves.
        position = jax.lax.dynamic_update_index_in_dim(position, flock.swarm.position, index, 0)
    swarms = replace(after.state.swarm, position=position, latest=None)
    return replace(after, state=Flock(swarms, None)), tuple(flock.memory for flock in flocks)
