"""Searchers made of searchers: restarting one, and running several together."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import when
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, take, where
from gpso_jax.problem.ranking import Score

EPOCH = 200
"""The iterations that schedules span in a searcher that restarts, in place of the whole run."""


class Attempt(NamedTuple):
    """The state of a searcher that restarts."""

    inner: Any
    record: Score
    """The best that its leader has been since the last start."""
    idle: jax.Array
    """The steps since then."""
    restarts: jax.Array


@pytree
class Restarting(Searcher):
    """Starts a searcher anew, anywhere in the space, whenever it is spent."""

    inner: Searcher

    def size(self, problem: Problem) -> int:
        return self.inner.size(problem)

    def evaluations_per_step(self, problem: Problem) -> int:
        return self.inner.evaluations_per_step(problem)

    def optional_rows(self, problem: Problem) -> np.ndarray:
        return self.inner.optional_rows(problem)

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Attempt:
        inner = self.inner.start(problem, spec._replace(iterations=EPOCH), draw)
        restarts = jnp.asarray(spec.restarts, jnp.int32)
        return Attempt(inner, Score.worst((), spec.constrained), jnp.int32(0), restarts)

    def suggest(self, problem: Problem, state: Attempt) -> jax.Array:
        return self.inner.suggest(problem, state.inner)

    def observe(
        self, problem: Problem, state: Attempt, batch: Batch, context: SearchContext, draw: Draws
    ) -> Attempt:
        inner = self.inner.observe(problem, state.inner, batch, context, draw)
        if self.inner.unfinished(inner):
            return state._replace(inner=inner)
        score = self.inner.leader(inner).score
        better = score.beats(state.record)
        idle = jnp.where(better, 0, state.idle + 1)
        spec = StartSpec(batch.counts, EPOCH, problem.space.start_box)
        spec = spec._replace(restarts=state.restarts + 1, best=context.best.position)
        return when(
            self.inner.should_restart(problem, inner, idle, context.best.score),
            lambda: self.start(problem, spec, draw.stream("restart")),
            Attempt(inner, where(better, score, state.record), idle, state.restarts),
        )

    def leader(self, state: Attempt) -> Candidate:
        return self.inner.leader(state.inner)

    def unfinished(self, state: Attempt) -> bool:
        return self.inner.unfinished(state.inner)


@pytree
class Together(Searcher):
    """Several searchers whose points form one batch. Each hears of the leader of the one before."""

    parts: tuple[Searcher, ...]

    def size(self, problem: Problem) -> int:
        return sum(part.size(problem) for part in self.parts)

    def evaluations_per_step(self, problem: Problem) -> int:
        return sum(part.evaluations_per_step(problem) for part in self.parts)

    def optional_rows(self, problem: Problem) -> np.ndarray:
        return np.concatenate([part.optional_rows(problem) for part in self.parts])

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> tuple[Any, ...]:
        return tuple(part.start(problem, spec, draw.stream()) for part in self.parts)

    def suggest(self, problem: Problem, state: tuple[Any, ...]) -> jax.Array:
        return jnp.concatenate([self.parts[i].suggest(problem, state[i]) for i in self._due(state)])

    def observe(
        self,
        problem: Problem,
        state: tuple[Any, ...],
        batch: Batch,
        context: SearchContext,
        draw: Draws,
    ) -> tuple[Any, ...]:
        states, first = list(state), 0
        for index in self._due(state):
            part = self.parts[index]
            rows = slice(first, first := first + len(part.suggest(problem, state[index])))
            states[index] = part.observe(problem, state[index], take(batch, rows), context, draw)
            context = context._replace(lead=part.leader(states[index]))
        return tuple(states)

    def leader(self, state: tuple[Any, ...]) -> Candidate:
        leaders = (part.leader(own) for part, own in zip(self.parts, state, strict=True))
        return reduce(Candidate.or_better, leaders)

    def unfinished(self, state: tuple[Any, ...]) -> bool:
        return any(part.unfinished(own) for part, own in zip(self.parts, state, strict=True))

    def _due(self, state: tuple[Any, ...]) -> list[int]:
        """The parts that have a say in the next batch."""
        every = range(len(self.parts))
        return [i for i in every if self.parts[i].unfinished(state[i])] or list(every)
