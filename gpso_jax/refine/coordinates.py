"""A search along each coordinate of the best point, near and far, all at once.

Where variables act more or less apart from each other, it crosses the ridges that stop a descent,
and it tries the bounds and the integers' other values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import clipped
from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Batch, Brief, Candidate, News, Searcher
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take
from gpso_jax.problem.ranking import Score
from gpso_jax.refine import settings
from gpso_jax.refine.slopes import Box


class Star(NamedTuple):
    """A centre, and for some of its coordinates another value to try."""

    centre: Candidate
    """With the score of the best point that it was made from."""
    columns: jax.Array
    values: jax.Array


@pytree
class Coordinates(Searcher):
    """Changes one coordinate in each of `probes` points, then joins the changes that paid."""

    probes: int = static()

    def size(self, problem: Problem) -> int:
        return 1 + self.probes

    def start(self, problem: Problem, brief: Brief, draw: Draws) -> Star:
        centre = Candidate(brief.positions(1, draw)[0], Score.worst((), brief.constrained))
        return self._around(problem, centre, draw.stream("first coordinates"))

    def propose(self, problem: Problem, state: Star) -> jax.Array:
        centre = state.centre.position
        moved = state.columns[:, None] == jnp.arange(len(centre), dtype=jnp.int32)[None]
        return jnp.vstack([centre, jnp.where(moved, state.values[:, None], centre[None])])

    def learn(self, problem: Problem, state: Star, batch: Batch, news: News, draw: Draws) -> Star:
        centre = state.centre.position
        paid = take(batch.score, slice(1, None)).beats(take(batch.score, 0))
        joined = centre.at[state.columns].set(jnp.where(paid, state.values, centre[state.columns]))
        overtaken = news.best.score.beats(batch.best.score)
        centre = jnp.where(overtaken, news.best.position, joined)
        return self._around(problem, Candidate(centre, news.best.score), draw.stream("coordinates"))

    def leader(self, state: Star) -> Candidate:
        return state.centre

    def _around(self, problem: Problem, centre: Candidate, draw: Draws) -> Star:
        size = problem.space.size
        columns = jnp.arange(self.probes, dtype=jnp.int32)
        if self.probes < size:
            columns = (columns + draw.integers(size, ())) % size
        box = Box(*(jnp.asarray(part)[columns] for part in Box.of(problem.space)))
        scale, side = draw.pair(columns.shape)
        length = box.unit * settings.NEAREST_PROBE ** (scale**2)
        length = jnp.where(box.integer, jnp.ceil(length / 2), length)
        x = box.whole(centre.position[columns])
        up = (x < box.high) & ((side < 0.5) | (x <= box.low))
        return Star(centre, columns, clipped(x + jnp.where(up, length, -length), box.low, box.high))
