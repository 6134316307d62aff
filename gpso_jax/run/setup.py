"""All that it takes to start a run, and the checks that the run will fit in memory."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gpso_jax.backend.memory import check_fits
from gpso_jax.engine.run import Run, begin
from gpso_jax.engine.searcher import Searcher
from gpso_jax.problem.problem import Problem, without_functions
from gpso_jax.problem.pytree import pytree, static
from gpso_jax.search.fronts.search import FrontSolver

_SWARM_ARRAYS = 10
"""About how many arrays of a swarm's size a step holds, its old state and its new."""
_PAIR_BYTES = 16
"""About what a step of the search for a front holds for each pair of points."""


@pytree
class Setup:
    """The start of a run, for any number of constraints."""

    solver: Any
    """A `Hybrid`, a `Surrogate` or a `FrontSolver`."""
    key: Any
    iterations: Any
    start: Any
    """The vectors of `x0`, or None."""
    population: int = static()
    lanes: int = static()
    fast_draws: bool = static(default=True)

    def searcher(self, problem: Problem, counts: tuple[int, int]) -> Searcher:
        """What chooses the run's points."""
        return self.solver.searcher(problem, self.population, counts, self.lanes)

    def method(self, problem: Problem) -> str:
        """The method in a few words."""
        if not problem.stochastic:
            return self.solver.method
        own = "CMAES" if self.solver.averages_with_cmaes else self.solver.search.label
        return f"{own} with audited means"

    def begun(self, problem: Problem, counts: tuple[int, int]) -> Run:
        """The run before its first evaluation. `first_run` is the same, compiled."""
        keeper = self.solver.keeper(problem, counts) if type(self.solver) is FrontSolver else None
        given = self.key, self.iterations, self.start, counts, self.fast_draws, keeper
        return begin(problem, self.searcher(problem, counts), *given)

    first_run = jax.jit(begun, static_argnames="counts")

    def resized(self, problem: Problem, run: Run, counts: tuple[int, int]) -> Run:
        """`run`, with the parts that depend on the numbers of outputs made anew.

        A host function shows those numbers only when a call first succeeds.
        """
        old = dict(jax.tree.leaves_with_path(run))
        return jax.tree.map_with_path(
            lambda path, new: old[path] if path in old and old[path].shape == new.shape else new,
            self.first_run(problem, counts),
        )


def swarm_bytes(problem: Problem, population: int) -> int:
    """The memory that one run works in."""
    return _SWARM_ARRAYS * population * (problem.space.vector_size + 2) * problem.dtype.itemsize


def check_swarm_fits(problem: Problem, population: int) -> None:
    """Refuse a swarm that is too large."""
    what = f"A population of {population:,} in {problem.space.size:,} dimensions"
    check_fits(swarm_bytes(problem, population), what, "Lower the population.")


def check_front_fits(problem: Problem, points: int) -> None:
    """Refuse an archive and a population that are too large together."""
    check_swarm_fits(problem, points)
    what = f"Comparing {points:,} points"
    check_fits(_PAIR_BYTES * points**2, what, "Lower points or the population.")


def check_lanes_fit(problem: Problem, setup: Setup, counts: tuple[int, int], devices: Any) -> None:
    """Refuse more lanes than a device holds: their states before and after a step, and points."""
    if setup.lanes == 1:
        return
    one = replace(setup, key=np.zeros(2, np.uint32), start=None, lanes=1)
    run = Setup.first_run.eval_shape(one, without_functions(problem), counts)
    held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))
    needed = 2 * held + swarm_bytes(problem, one.searcher(problem, counts).size(problem))
    # CPU devices share one memory, and lanes that do not divide are all kept on every device.
    apart = devices and devices[0].platform != "cpu" and setup.lanes % len(devices) == 0
    what, lanes = (
        f"A search in {setup.lanes:,} lanes",
        setup.lanes // (len(devices) if apart else 1),
    )
    check_fits(lanes * needed, what, "Lower the lanes or the population.")
