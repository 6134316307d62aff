"""From the user's limits to the shape and length of a run."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from gpso_jax.backend.compiling import NO_HOISTING, OLDER_EMITTERS, UNOPTIMISED, Option
from gpso_jax.backend.memory import check_fits
from gpso_jax.engine.run import Run, begin
from gpso_jax.engine.searcher import Searcher
from gpso_jax.problem.batches import constraint_counts
from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.problem.pytree import is_traced, pytree, static
from gpso_jax.problem.start import starting_vectors
from gpso_jax.run.host import without_functions
from gpso_jax.search.hybrid import Hybrid, assemble
from gpso_jax.search.surrogate.search import SurrogateSearch, suits

_MOST_STEPS = 2**31 - 2
_TINY_STEP = 3000
"""The most operations of a step that optimised code would shorten by mere microseconds."""
_SWARM_ARRAYS = 10
"""About how many arrays of a swarm's size a step holds, its old state and its new."""


@pytree
class Setup:
    """All that it takes to start a run, for any number of constraints."""

    solver: Hybrid
    key: Any
    iterations: Any
    start: Any
    population: int = static()
    lanes: int = static()
    modelled: bool = static(default=False)
    """Whether the budget is so small that the search on models takes the solver's place."""

    def searcher(self, problem: Problem, counts: tuple[int, int]) -> Searcher:
        """What chooses the run's points."""
        if self.modelled:
            return SurrogateSearch(self.lanes)
        return assemble(self.solver, problem, self.population, counts, self.lanes)

    def begun(self, problem: Problem, counts: tuple[int, int]) -> Run:
        """The run before its first evaluation. `first_run` is the same, compiled."""
        searcher = self.searcher(problem, counts)
        return begin(problem, searcher, self.key, self.iterations, self.start, counts)

    first_run = jax.jit(begun, static_argnames="counts")

    def resized(self, problem: Problem, run: Run, counts: tuple[int, int]) -> Run:
        """`run`, with the parts that depend on the number of constraints made anew.

        A host function shows its constraints only when a call first succeeds.
        """
        old = dict(jax.tree.leaves_with_path(run))
        return jax.tree.map_with_path(
            lambda path, new: old[path] if path in old and old[path].shape == new.shape else new,
            self.first_run(problem, counts),
        )


class Budget(NamedTuple):
    """A run as it will be made."""

    solver: Hybrid
    population: int
    lanes: int
    iterations: int
    limited_by_evaluations: bool
    counts: tuple[int, int]
    start: Any
    cost: int
    """Evaluations per step."""
    if_unconstrained: "Budget | None" = None
    """Takes over if a host function turns out to have no constraints, and so needs no repair."""
    modelled: bool = False
    adapts: bool = False
    """Whether the user chose neither solver nor population, so that the budget shapes both."""
    most: int | None = None
    """`max_evaluations`."""
    longest: int = _MOST_STEPS
    """The iterations that the user allows, however little the steps cost."""

    def setup(self, key: Any) -> Setup:
        """The start of the run with this key."""
        sizes = self.population, self.lanes, self.modelled
        return Setup(self.solver, key, np.int32(self.iterations), self.start, *sizes)

    def compiler_options(self, problem: Problem) -> tuple[Option, ...]:
        """What gets the run its answer soonest on a CPU."""
        if not (self.solver.polish or self.solver.restarts):
            return ()
        version = problem.functions.version
        each = math.inf if version is None else version.operations + problem.space.size**2
        # The limits have no say, so that new ones compile nothing.
        is_tiny = each * self.cost <= _TINY_STEP
        return (OLDER_EMITTERS, UNOPTIMISED, NO_HOISTING) if is_tiny else (OLDER_EMITTERS,)

    def resumed(self, steps: int, evaluations: int) -> "Budget":
        """The budget of a run whose steps so far may have been of another size."""
        if not (self.adapts and self.limited_by_evaluations):
            return self
        left = (self.iterations + 1) * self.cost - evaluations
        return self._replace(iterations=min(steps - 1 + left // self.cost, _MOST_STEPS))


def budget_for(
    problem: Problem,
    algorithm: Any,
    population: int | None,
    iterations: int | None,
    max_evaluations: int | None = None,
    x0: Any = None,
    lanes: int = 1,
    patient: bool = False,
) -> Budget:
    """Check the limits, and fill in those that are missing. `patient` stands for `patience`."""
    solver, start = Hybrid.of(algorithm), starting_vectors(problem.space, x0)
    starts = 0 if start is None else len(start)
    most = None if max_evaluations is None else count_of("max_evaluations", max_evaluations)
    lanes = count_of("lanes", lanes)
    if iterations is not None:
        iterations = count_of("iterations", iterations, least=0)
    limits = most, _MOST_STEPS if iterations is None else min(iterations, _MOST_STEPS)
    adapts = population is None and is_recommended(solver) and not problem.stochastic
    if adapts and most is not None and suits(problem, most, lanes, starts):
        # A limit in steps would mean far fewer calls here, so it keeps the usual steps.
        steps = most // lanes - 1
        if not patient and (iterations is None or iterations >= steps):
            counts = constraint_counts(problem, lanes)
            return Budget(
                solver, 1, lanes, steps, True, counts, start, lanes, None, True, True, *limits
            )
    if population is None:
        population = max(_default_population(problem, solver, most and most // lanes), starts)
    population = count_of("population", population)
    if starts > population:
        raise ValueError(f"x0 has {starts} points, more than the population of {population}.")
    check_run_fits(problem, population)

    counts = constraint_counts(problem, assemble(solver, problem, population, (0, 0)).size(problem))
    if lanes > 1:
        needed = lanes * _lane_bytes(problem, solver, population, counts)
        check_fits(needed, f"A search in {lanes:,} lanes", "Lower the lanes or the population.")
    # A host function's constraints are unknown until it has run, so plan for some.
    planned = (1, 0) if problem.host and problem.known_counts is None else counts
    cost = assemble(solver, problem, population, planned, lanes).evaluations_per_step(problem)
    if most is not None and most < 2 * cost and not problem.stochastic:
        solver = replace(solver, polish=False)  # It could not take a single step.
    cost = assemble(solver, problem, population, planned, lanes).evaluations_per_step(problem)
    otherwise = None
    if planned != counts and solver.repair:
        bare = replace(solver, repair=0)
        otherwise = (
            budget_for(problem, bare, population, iterations, most, x0, lanes) if most else None
        )
    if iterations is None and most is None:
        iterations = 100 if solver.plain else 1000
    by_evaluations = False
    if most is not None:
        if most < cost:
            raise ValueError(
                f"max_evaluations={most} is less than the {cost} evaluations of one step with a "
                f"population of {population}"
                + (f" in each of {lanes} lanes" if lanes > 1 else "")
                + f". Raise it, or lower the {'lanes' if lanes > 1 else 'population'}."
            )
        by_evaluations = iterations is None or most // cost - 1 < iterations
        iterations = most // cost - 1 if by_evaluations else iterations
    assert iterations is not None
    iterations = min(iterations, _MOST_STEPS)
    sizes = population, lanes, iterations, by_evaluations, counts
    return Budget(solver, *sizes, start, cost, otherwise, False, adapts, *limits)


def is_recommended(solver: Hybrid) -> bool:
    """Whether this is `Hybrid()`."""
    leaves, usual = jax.tree.leaves(solver), Hybrid()
    alike = solver.options() == usual.options() and not is_traced(leaves)
    return alike and all(map(np.array_equal, leaves, jax.tree.leaves(usual)))


def swarm_bytes(problem: Problem, population: int) -> int:
    """The memory that one run works in."""
    return _SWARM_ARRAYS * population * (problem.space.vector_size + 2) * problem.dtype.itemsize


def _lane_bytes(problem: Problem, solver: Hybrid, population: int, counts: tuple[int, int]) -> int:
    """About the memory of one lane: its state before and after a step, and its points."""
    setup = Setup(solver, np.zeros(2, np.uint32), np.int32(1), None, population, 1)
    run = Setup.first_run.eval_shape(setup, without_functions(problem), counts)
    held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))
    return 2 * held + swarm_bytes(problem, setup.searcher(problem, counts).size(problem))


def check_run_fits(problem: Problem, population: int) -> None:
    """Refuse a swarm that is too large."""
    what = f"A population of {population:,} in {problem.space.size:,} dimensions"
    check_fits(swarm_bytes(problem, population), what, "Lower the population.")


def _default_population(problem: Problem, solver: Hybrid, most: int | None) -> int:
    usual = 40 if solver.plain else min(10 + 2 * problem.space.size, 40)
    if problem.stochastic:  # Each step is one scenario, so there should be many.
        usual, most = (
            usual if solver.plain else min(10 + problem.space.size, 48),
            most and most // 3,
        )
    # A small budget is better spent on several steps of a small population.
    return usual if most is None else max(min(usual, most // 10), 4)
