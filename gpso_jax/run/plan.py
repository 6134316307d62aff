"""From a problem and the user's limits to the method, shape and length of a run.

This is the only place that chooses a solver. The problem and the budget, which is `max_evaluations`
and `iterations`, may choose it. Every other limit only stops the run.
"""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.compiling import NO_HOISTING, OLDER_EMITTERS, UNOPTIMISED, Option
from gpso_jax.engine.loop import Status, StoppingRules
from gpso_jax.problem.batches import constraint_counts
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.problem.pytree import is_traced
from gpso_jax.problem.start import starting_vectors
from gpso_jax.run.options import Options
from gpso_jax.run.setup import Setup, check_front_fits, check_lanes_fit, check_swarm_fits
from gpso_jax.search.fronts.search import FrontSolver
from gpso_jax.search.hybrid import Hybrid, solver_of
from gpso_jax.search.surrogate.search import Surrogate, capacity, why_unsuited

MOST_STEPS = 2**31 - 2
_TINY_STEP = 3000
"""The most operations of a step that optimised code would shorten by mere microseconds."""
_FRONT_POPULATION = 100
"""The default number of children in a step of the search for a front."""
LOCAL_SHARE, MOST_SEARCHES = 0.4, 6
"""A front's local searches get about this many points for each child, and are at most so many."""
_FEWEST_STEPS = 10
"""A small budget is better spent on this many small steps than on fewer large ones."""


class Plan(NamedTuple):
    """A run as it will be made."""

    setup: Setup
    counts: tuple[int, int]
    """How many inequalities and equalities there are, as far as that is known before a call."""
    evaluations_per_step: int
    max_iterations: int
    """The user's `iterations`, or the default if there is no budget at all."""
    max_evaluations: float
    """What the steps may spend; infinite if there is no such limit."""
    rules: StoppingRules

    def iterations_after(self, steps: int, evaluations: float) -> int:
        """The iterations that the run makes in all, if its first `steps` took `evaluations`."""
        left = min(self.max_evaluations - evaluations, MOST_STEPS * self.evaluations_per_step)
        affordable = steps - 1 + max(int(left), 0) // self.evaluations_per_step
        return max(min(affordable, self.max_iterations), 0)

    def status_after_all(self, iterations: int) -> Status:
        """Why a run ends that has made all of its planned iterations."""
        return Status.MAX_EVALUATIONS if iterations < self.max_iterations else Status.ITERATIONS

    def compiler_options(self, problem: Problem) -> tuple[Option, ...]:
        """What gets the run its answer soonest on a CPU."""
        solver, version = self.setup.solver, problem.functions.version
        if isinstance(solver, Hybrid) and not (solver.polish or solver.restarts):
            return ()
        each = math.inf if version is None else version.operations + problem.space.size**2
        # The limits have no say, so that new ones compile nothing.
        is_tiny = each * self.evaluations_per_step <= _TINY_STEP and problem.objectives is None
        return (OLDER_EMITTERS, UNOPTIMISED, NO_HOISTING) if is_tiny else (OLDER_EMITTERS,)


class Resumed(NamedTuple):
    """The sizes that a checkpoint was made with."""

    population: int
    places: int | None
    """Those of a front's archive."""


def plan(
    problem: Problem,
    options: Options,
    key: Any = None,
    *,
    spent: int = 0,
    polish: bool = True,
    keeps_info: bool = True,
    resumed: Resumed | None = None,
) -> Plan:
    """Choose the method, and fill in the limits that are missing. `options` are checked ones.

    `spent` evaluations have been made before the run. Without `polish` the recommended solver
    leaves out its local search, as it does where a search by structure has a better one. Without
    `keeps_info` the result has no `info`, so no evaluation is kept back for it.
    """
    start = starting_vectors(problem.space, options.x0)
    starts, lanes, patience = 0 if start is None else len(start), options.lanes, options.patience
    budget = math.inf if options.max_evaluations is None else options.max_evaluations - spent
    budget = budget if budget == math.inf else count_of("max_evaluations", budget)
    solver: Any = solver_of(options.algorithm)
    if problem.objectives is not None:
        solver, population = _for_front(problem, options, budget, starts, resumed)
    elif isinstance(solver, Surrogate):
        _check_surrogate(problem, options, starts)
        population = 1
    elif _has_small_budget(problem, options, budget, starts):
        if patience is not None:  # It allows the calls that the usual solver's steps would make.
            usual, population = _for_hybrid(problem, options, budget, starts)
            patience = _times(patience, _step_cost(problem, usual, population, 1))
        solver, population = Surrogate(), 1
    else:
        solver, population = _for_hybrid(problem, options, budget, starts, resumed, polish)

    counts = constraint_counts(problem, solver.searcher(problem, population, (0, 0)).size(problem))
    setup = Setup(solver, key, np.int32(0), start, population, lanes)
    check_lanes_fit(problem, setup, counts, options.devices)
    cost = _step_cost(problem, solver, population, lanes)
    if budget < cost:
        raise ValueError(
            f"max_evaluations={options.max_evaluations} is less than the {cost} evaluations of one "
            f"step with a population of {population}"
            + (f" in each of {lanes} lanes" if lanes > 1 else "")
            + f". Raise it, or lower the {'lanes' if lanes > 1 else 'population'}."
        )
    budget -= _reserve_for_info(problem, options, budget, cost) if keeps_info else 0
    most = options.iterations
    if most is None:
        most = MOST_STEPS if budget < math.inf else _default_iterations(problem, solver)
    target = options.target
    if target is not None:
        target = (jnp if is_traced(target) else np).asarray(target, problem.dtype)
    rules = StoppingRules(None, target, None if patience is None else _times(patience, 1))
    planned = Plan(setup, counts, cost, min(most, MOST_STEPS), budget, rules)
    iterations = np.int32(planned.iterations_after(0, 0))
    return planned._replace(
        setup=replace(setup, iterations=iterations), rules=rules._replace(iterations=iterations)
    )


def is_recommended(solver: Any) -> bool:
    """Whether this is `Hybrid()`."""
    leaves, usual = jax.tree.leaves(solver), Hybrid()
    alike = solver.options() == usual.options() and not is_traced(leaves)
    return alike and all(map(np.array_equal, leaves, jax.tree.leaves(usual)))


def has_traced_info(problem: Problem) -> bool:
    """Whether a result's `info` comes from evaluating its point once more."""
    version = problem.functions.version
    return bool(version and version.informs and not (problem.stochastic or problem.guarded))


def _has_small_budget(problem: Problem, options: Options, budget: float, starts: int) -> bool:
    """Whether the choice is ours, and calls are so few that fitting models is worth its work."""
    if options.population is not None or not is_recommended(solver_of(options.algorithm)):
        return False
    steps = budget // options.lanes if budget < math.inf else budget
    return (
        not (
            problem.space.model or problem.autodiff or why_unsuited(problem, options.lanes, starts)
        )
        and 1 <= steps <= capacity(problem)
        and starts <= steps * options.lanes
        # So few iterations would be far fewer calls than the usual solver makes in them.
        and (options.iterations is None or options.iterations >= steps - 1)
    )


def _check_surrogate(problem: Problem, options: Options, starts: int) -> None:
    if reason := why_unsuited(problem, options.lanes, starts):
        raise ValueError(f"Surrogate cannot search this problem: {reason}.")
    if options.population is not None:
        raise ValueError("Surrogate has no population=. For several calls a step, use lanes=.")


def _for_hybrid(
    problem: Problem,
    options: Options,
    budget: float,
    starts: int,
    resumed: Resumed | None = None,
    polish: bool = True,
) -> tuple[Hybrid, int]:
    solver: Any = solver_of(options.algorithm)
    population = options.population or _population(problem, options, budget, starts, resumed)
    _check_holds(population, starts)
    check_swarm_fits(problem, population)
    two_steps = 2 * _step_cost(problem, solver, population, options.lanes)
    if not polish or (budget < two_steps and not problem.stochastic):
        solver = replace(solver, polish=False)
    return solver, population


def _population(
    problem: Problem, options: Options, budget: float, starts: int, resumed: Resumed | None
) -> int:
    """The default number of particles."""
    solver, most = solver_of(options.algorithm), budget / options.lanes / _FEWEST_STEPS
    usual = 40 if solver.plain else min(10 + 2 * problem.space.size, 40)
    if problem.stochastic:  # Each step is one scenario, so there should be many.
        usual, most = usual if solver.plain else min(10 + problem.space.size, 48), most / 3
    alone = max(int(min(usual, most)), 4, starts)
    # A saved run goes on as it was, unless ours can now afford a larger population.
    if resumed and (
        resumed.population >= alone or problem.stochastic or not is_recommended(solver)
    ):
        return resumed.population
    # With fewer than two for each worker, most answers would come a step late.
    wanted = max(alone, int(min(2 * (options.workers or 0) / options.lanes, most)))
    group = 1 if isinstance(solver, Surrogate) else solver.search._group_size
    return group * max(wanted // group, math.ceil(max(4, starts) / group))


def _for_front(
    problem: Problem, options: Options, budget: float, starts: int, resumed: Resumed | None
) -> tuple[FrontSolver, int]:
    assert problem.objectives is not None
    usual = max(int(min(_FRONT_POPULATION, budget / (2 * _FEWEST_STEPS))), 4, starts)
    population = count_of("population", options.population or usual, least=2)
    _check_holds(population, starts)
    places = (resumed and resumed.places) or max(options.points, population)
    check_front_fits(problem, places + population)
    solver = FrontSolver(problem.objectives.maximize, places, 0)
    probes = solver.searcher(problem, population, (0, 0)).polish.size(problem)
    searches = int(np.clip(LOCAL_SHARE * population // probes, 1, MOST_SEARCHES))
    affordable = budget >= _FEWEST_STEPS * (population + searches * probes)
    return replace(solver, searches=searches * affordable), population


def _check_holds(population: int, starts: int) -> None:
    if starts > population:
        raise ValueError(f"x0 has {starts} points, more than the population of {population}.")


def _step_cost(problem: Problem, solver: Any, population: int, lanes: int) -> int:
    """The evaluations of a step. A host function whose constraints are unknown may have some."""
    counts = constraint_counts(problem, solver.searcher(problem, population, (0, 0)).size(problem))
    counts = (1, 0) if problem.host and problem.known_counts is None else counts
    return solver.searcher(problem, population, counts, lanes).evaluations_per_step(problem)


def _reserve_for_info(problem: Problem, options: Options, budget: float, cost: int) -> float:
    """The evaluations to keep back for the `info` of a traced function, which no step carries."""
    if not has_traced_info(problem) or budget == math.inf:
        return 0
    reserve = min(1 if problem.objectives is None else options.points, budget // 2, budget - cost)
    if cost > 1 and (budget // cost - (budget - reserve) // cost) * cost > budget / _FEWEST_STEPS:
        warnings.warn(
            f"The info of a traced function takes {reserve} more of the {budget} evaluations at "
            "the end, so the search makes fewer steps. Raise max_evaluations by that many.",
            stacklevel=callers_level(),
        )
    return reserve


def _default_iterations(problem: Problem, solver: Any) -> int:
    if isinstance(solver, Surrogate):
        return 100 * (problem.space.size + 1)
    return 200 if isinstance(solver, FrontSolver) else 100 if solver.plain else 1000


def _times(patience: Any, factor: int) -> Any:
    """A product that fits the step counter."""
    if is_traced(patience):
        return jnp.minimum(patience, MOST_STEPS // factor) * factor
    return np.int32(min(int(patience) * factor, MOST_STEPS + 1))
