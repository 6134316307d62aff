"""Many searches as one batch, which share their best points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Batch, Brief, Candidate, News, Searcher
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take
from gpso_jax.problem.ranking import Score


class Lane(NamedTuple):
    """The state of one search. That of `Lanes` has a leading axis over them."""

    inner: Any
    number: jax.Array
    record: Candidate
    """The best point since its last start."""
    best: Candidate
    """The best point of all its starts, which is all that the other lanes see."""
    idle: jax.Array
    """The steps since `record` clearly improved."""


@pytree
class Lanes(Searcher):
    """`count` copies of a searcher. One that falls behind starts anew from what others found."""

    inner: Searcher
    count: int = static()
    sharded: bool = static(default=False)
    """Whether the state holds only this device's lanes."""

    def size(self, problem: Problem) -> int:
        return self.count * self.inner.size(problem)

    def cost(self, problem: Problem) -> int:
        return self.count * self.inner.cost(problem)

    def start(self, problem: Problem, brief: Brief, draw: Draws) -> Lane:
        def one(number: jax.Array) -> Lane:
            x0 = None if brief.x0 is None else jnp.where(number == 0, brief.x0, jnp.nan)
            inner = self.inner.start(problem, brief._replace(x0=x0), draw.fold(number))
            nothing = Candidate(jnp.asarray(brief.box[0]), Score.worst((), brief.constrained))
            return Lane(inner, number, nothing, nothing, jnp.int32(0))

        return jax.vmap(one)(jnp.arange(self.count, dtype=jnp.int32))

    def propose(self, problem: Problem, state: Lane) -> jax.Array:
        positions = jax.vmap(lambda inner: self.inner.propose(problem, inner))(state.inner)
        return positions.reshape(-1, positions.shape[-1])

    def learn(self, problem: Problem, state: Lane, batch: Batch, news: News, draw: Draws) -> Lane:
        def one(lane: Lane, batch: Batch) -> Lane:
            found = batch.best
            record, best = (found.or_better(old) for old in (lane.record, lane.best))
            own = news._replace(best=record, lead=record)
            inner = self.inner.learn(problem, lane.inner, batch, own, draw.fold(lane.number))
            idle = jnp.where(found.score.clearly_beats(lane.record.score), 0, lane.idle + 1)
            return Lane(inner, lane.number, record, best, idle)

        shape = len(state.number), len(batch.position) // len(state.number)
        batches = jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), batch)
        return jax.vmap(one)(state, batches)

    def leader(self, state: Lane) -> Candidate:
        return take(state.best, state.best.score.argbest())

    def unfinished(self, state: Lane) -> bool:
        return self.inner.unfinished(state.inner)
