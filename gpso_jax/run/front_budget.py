"""From the user's limits to the shape and length of a search for a front."""

from dataclasses import field, replace
from typing import Any

import numpy as np

from gpso_jax.algorithms.base import Settings
from gpso_jax.backend.compiling import OLDER_EMITTERS, Option
from gpso_jax.backend.memory import check_fits
from gpso_jax.problem.batches import constraint_counts
from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.problem.pytree import pytree
from gpso_jax.problem.start import starting_vectors
from gpso_jax.run.budget import Budget, Setup, check_run_fits
from gpso_jax.search.fronts.search import FrontSearch

ITERATIONS, POPULATION = 200, 100
"""The defaults."""
LOCAL_SHARE, MOST_SEARCHES = 0.4, 6
"""The local searches get about this many points for each child, but each has a price in time."""
FEWEST_STEPS = 10
"""A small budget is better spent on this many small steps. With fewer, no local search ends."""
_MOST_STEPS = 2**31 - 2
_PAIR_BYTES = 16
"""About what a step holds for each pair of points."""


class Pareto(Settings):
    """What a checkpoint must agree on, beside the problem and the population."""

    maximize: tuple[bool, ...] = field(metadata={"static": True})
    places: int = field(metadata={"static": True})
    searches: int = field(metadata={"static": True})

    @property
    def polish(self) -> bool:
        """Whether there is a local search."""
        return self.searches > 0

    def searcher(self, population: int, counts: tuple[int, int]) -> FrontSearch:
        """What chooses the points."""
        return FrontSearch(self.maximize, self.places, population, self.searches, counts)


@pytree
class FrontSetup(Setup):
    """All that it takes to start the search for a front."""

    solver: Pareto  # type: ignore[assignment]

    def searcher(self, problem: Problem, counts: tuple[int, int]) -> FrontSearch:
        return self.solver.searcher(self.population, counts)


class FrontBudget(Budget):
    """A search for a front as it will be made."""

    def compiler_options(self, problem: Problem) -> tuple[Option, ...]:
        return (OLDER_EMITTERS,)

    def setup(self, key: Any) -> FrontSetup:
        solver: Any = self.solver
        return FrontSetup(solver, key, np.int32(self.iterations), self.start, self.population, 1)


def budget_for(
    problem: Problem,
    maximize: tuple[bool, ...],
    points: int,
    population: int | None,
    iterations: int | None,
    most: int | None,
    x0: Any,
) -> FrontBudget:
    """Check the limits, and fill in those that are missing. `most` is `max_evaluations`."""
    start = starting_vectors(problem.space, x0)
    starts = 0 if start is None else len(start)
    if population is None:
        usual = POPULATION if most is None else min(POPULATION, most // (2 * FEWEST_STEPS))
        population = max(usual, 4, starts)
    population = count_of("population", population, least=2)
    if starts > population:
        raise ValueError(f"x0 has {starts} points, more than the population of {population}.")
    places = max(points, population)
    check_run_fits(problem, places + population)
    what = f"Comparing {places + population:,} points"
    check_fits(_PAIR_BYTES * (places + population) ** 2, what, "Lower points or the population.")

    solver: Any = Pareto(maximize, places, 0)
    star = solver.searcher(population, (0, 0)).polish.size(problem)
    searches = int(np.clip(LOCAL_SHARE * population // star, 1, MOST_SEARCHES))
    if most is None or most >= FEWEST_STEPS * (population + searches * star):
        solver = replace(solver, searches=searches)
    cost = population + solver.searches * star

    if iterations is not None:
        iterations = count_of("iterations", iterations, least=0)
    elif most is None:
        iterations = ITERATIONS
    if most is not None and most < cost:
        raise ValueError(
            f"max_evaluations={most} is less than the {cost} evaluations of one step with a "
            f"population of {population}. Raise it, or lower the population."
        )
    allowed = np.inf if most is None else most // cost - 1
    by_evaluations = iterations is None or allowed < iterations
    longest = _MOST_STEPS if iterations is None else min(iterations, _MOST_STEPS)
    steps = int(min(allowed, longest))
    counts = constraint_counts(problem, cost)
    sizes = population, 1, steps, by_evaluations, counts
    return FrontBudget(solver, *sizes, start, cost, most=most, longest=longest)
