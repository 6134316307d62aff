"""The searcher for a front: an archive that breeds, with a few local searches beside it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import when
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take, where
from gpso_jax.problem.ranking import Score, violation
from gpso_jax.search.fronts import local
from gpso_jax.search.fronts.archive import TIE_BREAK, Archive, Points
from gpso_jax.search.fronts.breeding import children
from gpso_jax.search.fronts.local import Goal, Local
from gpso_jax.search.fronts.objectives import MOST, unpacked
from gpso_jax.search.local.polish import Polish


class Spreading(NamedTuple):
    """The state of the search for a front."""

    archive: Archive
    children: jax.Array
    searches: Local | None
    """With a leading axis over them."""
    objectives: jax.Array
    """The fewest and the most that a call has given."""


@pytree
class FrontSearch(Searcher):
    """Proposes children of the archive, then the points of each local search."""

    maximize: tuple[bool, ...] = static()
    """For each objective that there is room for."""
    places: int = static()
    """The size of the archive."""
    population: int = static()
    searches: int = static()
    counts: tuple[int, int] = static()
    """Those of the problem, with the inequalities that carry the objectives."""

    @property
    def signs(self) -> jax.Array:
        """What turns objectives into costs, and back."""
        return jnp.array([-1.0 if larger else 1.0 for larger in self.maximize], float)

    @property
    def polish(self) -> Polish:
        """The local search, which has a limit for each objective."""
        room = len(self.maximize)
        return Polish((room + max(self.counts[0] - 2 * room, 0), self.counts[1]))

    def size(self, problem: Problem) -> int:
        return self.population + self.searches * self.polish.size(problem)

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Spreading:
        room, first = len(self.maximize), spec.positions(self.population, draw)
        archive = Archive.empty(jnp.resize(first, (self.places, first.shape[1])), room)

        def to_an_end(number: jax.Array) -> Local:
            weights = (jnp.arange(room, dtype="int32") == number % 2).astype(float) + TIE_BREAK
            goal = Goal(weights, jnp.full(room, jnp.inf, float), archive.ideal, archive.span)
            branching = jnp.bool_(problem.space.integer.any() and not spec.given)
            return local.started(problem, self.polish, first[number], goal, branching, draw)

        searches = self._each(to_an_end) if self.searches else None
        return Spreading(archive, first, searches, jnp.array([MOST, 0], "int32"))

    def suggest(self, problem: Problem, state: Spreading) -> jax.Array:
        if state.searches is None:
            return state.children
        stars = jax.vmap(lambda own: self.polish.suggest(problem, own))(state.searches.polishing)
        return jnp.concatenate([state.children, stars.reshape(-1, problem.space.size)])

    def observe(
        self, problem: Problem, state: Spreading, batch: Batch, context: SearchContext, draw: Draws
    ) -> Spreading:
        values, ineq = unpacked(batch.answer, len(self.maximize))
        score, count = batch.score, batch.answer.value
        if score.excess is None:  # No call of a host function has succeeded yet.
            score = Score.worst(count.shape, True)
        points = Points(batch.position, values * self.signs[None], score, violation(batch.answer))
        given = jnp.isfinite(count)
        fewest = jnp.minimum(
            state.objectives[0], jnp.where(given, count, MOST).min().astype("int32")
        )
        most = jnp.maximum(state.objectives[1], jnp.where(given, count, 0).max().astype("int32"))

        searches, new = state.searches, points
        if searches is not None:
            batch = Batch(batch.position, batch.answer._replace(ineq=ineq), score)
            searches, over, new = self._advanced(problem, searches, points, batch, context, draw)
        archive = state.archive.joined(new)
        bred = children(problem.space, archive, self.population, draw)
        if searches is not None:
            searches = self._renewed(problem, searches, over, archive, points, draw)
        return Spreading(archive, bred, searches, jnp.stack([fewest, most]))

    def leader(self, state: Spreading) -> Candidate:
        points = state.archive.points
        return take(Candidate(points.position, points.score), points.score.argbest())

    def _advanced(
        self,
        problem: Problem,
        searches: Local,
        points: Points,
        batch: Batch,
        context: SearchContext,
        draw: Draws,
    ) -> tuple[Local, jax.Array, Points]:
        """The local searches after their rows, which are over, and the points for the archive."""
        size = self.polish.size(problem)

        def by_search(part: jax.Array) -> jax.Array:
            return part[self.population :].reshape(self.searches, size, *part.shape[1:])

        def one(number: jax.Array, own: Local, points: Points, batch: Batch) -> Any:
            after = local.advanced(
                problem, self.polish, own, points.costs, batch, context, draw.fold(number)
            )
            return *after, take(points, local.worth_keeping(problem.space, batch))

        searches, over, kept = self._each(one, searches, *jax.tree.map(by_search, (points, batch)))
        new = jax.tree.map(
            lambda bred, found: jnp.concatenate([bred[: self.population], *found]), points, kept
        )
        return searches, over, new

    def _renewed(
        self,
        problem: Problem,
        searches: Local,
        over: jax.Array,
        archive: Archive,
        points: Points,
        draw: Draws,
    ) -> Local:
        """The local searches, with new ones in the place of those that are over."""

        def one(number: jax.Array) -> Local:
            own = draw.stream("aim").fold(number)
            return local.aimed(
                problem, self.polish, archive, take(points, slice(self.population)), own
            )

        return when(over.any(), lambda: where(over, self._each(one), searches), searches)

    def _each(self, function: Any, *parts: Any) -> Any:
        """`function(number, *parts)` for each local search."""
        parts = (jnp.arange(self.searches, dtype="int32"), *parts)
        if self.searches > 1:
            return jax.vmap(function)(*parts)
        return take(function(*take(parts, 0)), None)  # Without `vmap`, a CPU takes its branches.
