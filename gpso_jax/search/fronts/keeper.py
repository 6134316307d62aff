"""The keeper for several objectives."""

import jax
import jax.numpy as jnp

from gpso_jax.engine.keepers import BestPoint, Keeper
from gpso_jax.engine.searcher import Batch
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take
from gpso_jax.problem.ranking import violation
from gpso_jax.search.fronts.archive import Archive, Points


def costs_of(values: jax.Array, maximize: tuple[bool, ...]) -> jax.Array:
    """Rows of objectives with their signs turned so that less is better, and 0 if not finite."""
    signs = jnp.array([-1.0 if larger else 1.0 for larger in maximize], float)
    return jnp.where(jnp.isfinite(values), values, 0) * signs[None]


@pytree
class ParetoArchive(Keeper):
    """Keeps the points that no other dominates, and the next best while there is room."""

    archive: Archive
    maximize: tuple[bool, ...] = static()

    @property
    def best(self) -> BestPoint:
        """The point that is nearest to feasibility. It has no one value, so that is 0."""
        points = self.archive.points
        every = BestPoint(points.vector, points.score.cost, points.violation, points.score)
        return take(every, points.score.argbest())

    @property
    def vectors(self) -> jax.Array:
        return self.archive.points.vector

    def updated(self, problem: Problem, vectors: jax.Array, batch: Batch) -> "ParetoArchive":
        answer = batch.answer
        new = Points(
            position=batch.position,
            costs=costs_of(answer.value, self.maximize),
            score=batch.score,
            violation=violation(answer),
            vector=vectors,
            constraints=jnp.concatenate([answer.ineq, answer.eq], 1),
        )
        return ParetoArchive(self.archive.joined(new), self.maximize)
