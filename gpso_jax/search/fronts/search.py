"""The searcher for a front: it breeds from the archive, with a few local searches beside that."""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import Settings
from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import when
from gpso_jax.engine.searcher import Batch, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take, where
from gpso_jax.search.fronts import local
from gpso_jax.search.fronts.archive import TIE_BREAK, Archive
from gpso_jax.search.fronts.breeding import children
from gpso_jax.search.fronts.keeper import ParetoArchive, costs_of
from gpso_jax.search.fronts.local import Children, Goal, Local
from gpso_jax.search.local.polish import Polish


class FrontSolver(Settings):
    """The settings of the search for a front, which take the place of an algorithm's."""

    maximize: tuple[bool, ...] = field(metadata={"static": True})
    """For each objective."""
    places: int = field(metadata={"static": True})
    """The size of the archive."""
    searches: int = field(metadata={"static": True})
    """How many local searches run side by side."""

    @property
    def method(self) -> str:
        """The method in a few words."""
        return "Pareto evolution" + (" with local searches" if self.searches else "")

    def searcher(
        self, problem: Problem, population: int, counts: tuple[int, int], lanes: int = 1
    ) -> "FrontSearch":
        """What chooses the points."""
        return FrontSearch(self.maximize, population, self.searches, counts)

    def keeper(self, problem: Problem, counts: tuple[int, int]) -> ParetoArchive:
        """An archive without points."""
        low, high = problem.space.start_box
        middle = jnp.broadcast_to(low / 2 + high / 2, (self.places, problem.space.size))
        shape = len(self.maximize), sum(counts)
        archive = Archive.empty(middle, problem.space.decode(middle), *shape)
        return ParetoArchive(archive, self.maximize)


class Spreading(NamedTuple):
    """The state of the search for a front."""

    children: jax.Array
    searches: Local | None
    """With a leading axis over them."""


@pytree
class FrontSearch(Searcher):
    """Suggests children of the archive, then the points of each local search."""

    maximize: tuple[bool, ...] = static()
    population: int = static()
    searches: int = static()
    counts: tuple[int, int] = static()

    @property
    def polish(self) -> Polish:
        """The local search, which has one more inequality for each objective."""
        return Polish((len(self.maximize) + self.counts[0], self.counts[1]))

    def size(self, problem: Problem) -> int:
        return self.population + self.searches * self.polish.size(problem)

    def optional_rows(self, problem: Problem) -> np.ndarray:
        return np.arange(self.size(problem)) < self.population

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Spreading:
        count, first = len(self.maximize), spec.positions(self.population, draw)

        def to_an_end(number: jax.Array) -> Local:
            weights = (jnp.arange(count, dtype="int32") == number % 2).astype(float) + TIE_BREAK
            goal = Goal(weights, jnp.full(count, jnp.inf, float), jnp.zeros(count), jnp.ones(count))
            branching = jnp.bool_(problem.space.integer.any() and not spec.given)
            return local.started(problem, self.polish, first[number], goal, branching, draw)

        return Spreading(first, self._each(to_an_end) if self.searches else None)

    def suggest(self, problem: Problem, state: Spreading) -> jax.Array:
        if state.searches is None:
            return state.children
        probes = jax.vmap(lambda own: self.polish.suggest(problem, own))(state.searches.polishing)
        return jnp.concatenate([state.children, probes.reshape(-1, problem.space.size)])

    def rows_to_keep(self, problem: Problem, batch: Batch) -> Any:
        if not self.searches:
            return slice(None)
        first = self.population + self.polish.size(problem) * np.arange(self.searches, dtype="i4")
        own = jax.vmap(lambda batch: local.worth_keeping(problem.space, batch))(
            self._by_search(batch)
        )
        return jnp.append(np.arange(self.population, dtype="i4"), first[:, None] + own)

    def observe(
        self, problem: Problem, state: Spreading, batch: Batch, context: SearchContext, draw: Draws
    ) -> Spreading:
        archive = context.keeper.archive
        bred = children(problem.space, archive, self.population, draw)
        if state.searches is None:
            return Spreading(bred, None)
        costs = costs_of(batch.answer.value, self.maximize)
        evaluated = take(Children(batch.position, costs, batch.score), slice(self.population))

        def advanced(number: jax.Array, own: Local, batch: Batch) -> tuple[Local, jax.Array]:
            costs = costs_of(batch.answer.value, self.maximize)
            draws = draw.fold(number)
            return local.advanced(problem, self.polish, own, costs, batch, context, draws)

        def aimed(number: jax.Array) -> Local:
            draws = draw.stream("aim").fold(number)
            return local.aimed(problem, self.polish, archive, evaluated, draws)

        searches, over = self._each(advanced, state.searches, self._by_search(batch))
        renewed = when(over.any(), lambda: where(over, self._each(aimed), searches), searches)
        return Spreading(bred, renewed)

    def _by_search(self, batch: Batch) -> Batch:
        """The rows of the local searches, with a leading axis over those."""
        size = (len(batch.position) - self.population) // self.searches
        return jax.tree.map(
            lambda part: part[self.population :].reshape(self.searches, size, *part.shape[1:]),
            Batch(*batch[:3]),
        )

    def _each(self, function: Any, *parts: Any) -> Any:
        """`function(number, *parts)` for each local search."""
        parts = (jnp.arange(self.searches, dtype="int32"), *parts)
        if self.searches > 1:
            return jax.vmap(function)(*parts)
        return take(function(*take(parts, 0)), None)  # Without `vmap`, a CPU takes its branches.
