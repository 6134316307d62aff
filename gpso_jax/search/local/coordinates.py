"""A search along each coordinate of the best point, near and far, all at once.

Where variables act more or less apart from each other, it crosses the ridges that stop a descent,
and it tries the bounds and the integers' other values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import clipped
from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take
from gpso_jax.problem.ranking import Score
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.stencil import Stencil, picked, replaced

_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples fill the unit interval evenly, where random numbers would leave gaps."""


class Scan(NamedTuple):
    """The state of the coordinate search. Its first three fields make a `Stencil`."""

    centre: Candidate
    """With the score of the best point that it was made from."""
    columns: jax.Array
    values: jax.Array
    phase: jax.Array
    """For each coordinate, a number in (0, 1) that stands for the side and length of its move."""


@pytree
class Coordinates(Searcher):
    """Changes one coordinate in each of `probes` points, then joins the changes that paid."""

    probes: int = static()

    def size(self, problem: Problem) -> int:
        return 1 + self.probes

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Scan:
        centre = Candidate(spec.positions(1, draw)[0], Score.worst((), spec.constrained))
        phase = draw.stream("coordinates").uniform(centre.position.shape)
        return self._around(problem, centre, jnp.arange(self.probes, dtype=jnp.int32), phase)

    def suggest(self, problem: Problem, state: Scan) -> jax.Array:
        return Stencil(state.centre.position, state.columns, state.values).points

    def observe(
        self, problem: Problem, state: Scan, batch: Batch, context: SearchContext, draw: Draws
    ) -> Scan:
        centre = state.centre.position
        paid = take(batch.score, slice(1, None)).beats(take(batch.score, 0))
        joined = replaced(
            centre, state.columns, jnp.where(paid, state.values, picked(centre, state.columns))
        )
        overtaken = context.best.score.beats(batch.best.score)
        centre = jnp.where(overtaken, context.best.position, joined)
        columns = (state.columns + self.probes) % problem.space.size
        return self._around(problem, Candidate(centre, context.best.score), columns, state.phase)

    def leader(self, state: Scan) -> Candidate:
        return state.centre

    def _around(
        self, problem: Problem, centre: Candidate, columns: jax.Array, phase: jax.Array
    ) -> Scan:
        box = Box(*(picked(part, columns) for part in Box.of(problem.space)))
        turned = (picked(phase, columns) + _GOLDEN) % 1
        length = box.unit * settings.NEAREST_PROBE ** ((2 * turned % 1) ** 2)
        length = jnp.where(box.integer, jnp.ceil(length / 2), length)
        x = box.whole(picked(centre.position, columns))
        up = (x < box.high) & ((turned < 0.5) | (x <= box.low))
        values = clipped(x + jnp.where(up, length, -length), box.low, box.high)
        return Scan(centre, columns, values, replaced(phase, columns, turned))
