"""Searchers made of searchers: restarting one, and running several together."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import when
from gpso_jax.engine.searcher import Batch, Brief, Candidate, News, Searcher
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

    def cost(self, problem: Problem) -> int:
        return self.inner.cost(problem)

    def start(self, problem: Problem, brief: Brief, draw: Draws) -> Attempt:
        inner = self.inner.start(problem, brief._replace(iterations=EPOCH), draw)
        restarts = jnp.asarray(brief.restarts, jnp.int32)
        return Attempt(inner, Score.worst((), brief.constrained), jnp.int32(0), restarts)

    def propose(self, problem: Problem, state: Attempt) -> jax.Array:
        return self.inner.propose(problem, state.inner)

    def learn(
        self, problem: Problem, state: Attempt, batch: Batch, news: News, draw: Draws
    ) -> Attempt:
        inner = self.inner.learn(problem, state.inner, batch, news, draw)
        if self.inner.unfinished(inner):
            return state._replace(inner=inner)
        score = self.inner.leader(inner).score
        better = score.beats(state.record)
        idle = jnp.where(better, 0, state.idle + 1)
        brief = Brief(batch.counts, EPOCH, problem.space.start_box)
        brief = brief._replace(restarts=state.restarts + 1, best=news.best.position)
        return when(
            self.inner.spent(problem, inner, idle, news.best.score),
            lambda: self.start(problem, brief, draw.stream("restart")),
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

    def cost(self, problem: Problem) -> int:
        return sum(part.cost(problem) for part in self.parts)

    def start(self, problem: Problem, brief: Brief, draw: Draws) -> tuple[Any, ...]:
        return tuple(part.start(problem, brief, draw.stream()) for part in self.parts)

    def propose(self, problem: Problem, state: tuple[Any, ...]) -> jax.Array:
        return jnp.concatenate([self.parts[i].propose(problem, state[i]) for i in self._due(state)])

    def learn(
        self, problem: Problem, state: tuple[Any, ...], batch: Batch, news: News, draw: Draws
    ) -> tuple[Any, ...]:
        states, first = list(state), 0
        for index in self._due(state):
            part = self.parts[index]
            rows = slice(first, first := first + len(part.propose(problem, state[index])))
            states[index] = part.learn(problem, state[index], take(batch, rows), news, draw)
            news = news._replace(lead=part.leader(states[index]))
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
