"""The pure functions for a loop of the user's own."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import Algorithm
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.backend.compiling import inside_jit
from gpso_jax.drivers.budget import Setup, budget_for
from gpso_jax.drivers.host import HostEvaluator, host_point, with_counts, without_functions
from gpso_jax.drivers.result import Result, Status, result_of
from gpso_jax.drivers.steps import CompiledStep, host_step
from gpso_jax.engine.population import swarm_in
from gpso_jax.engine.run import Run, key_data
from gpso_jax.engine.searcher import Searcher
from gpso_jax.engine.step import told, waiting
from gpso_jax.hybrid import Hybrid, repairs
from gpso_jax.problem.functions import Evaluation, in_order
from gpso_jax.problem.problem import Problem, for_solver
from gpso_jax.problem.pytree import is_traced, pytree


@pytree
class State:
    """A run between two steps. It is a pytree, so it can be the carry of a `lax.scan`."""

    problem: Problem
    setup: Setup
    run: Run
    evaluations: Any

    @property
    def swarm(self) -> Swarm:
        """The population. With lanes, its fields have a leading axis over them."""
        return swarm_in(self.run.state)

    @property
    def _searcher(self) -> Searcher:
        return self.setup.searcher(self.problem, self.run.counts)

    def result(self) -> Result:
        """The best point so far. Its `history` is empty."""
        xp: Any = jnp if is_traced(self) else np
        return result_of(
            self.problem,
            self.run.best,
            int(Status.RUNNING),
            nfev=xp.asarray(self.evaluations)[()],
            nit=xp.maximum(xp.asarray(self.run.steps) - 1, 0),
            history=xp.zeros(0, self.problem.dtype),
            failures=xp.asarray(self.run.failures)[()],
        )


def _told(point: Any) -> None:
    raise TypeError("This state was made from a space, so it has no function. Use ask and tell.")


def init(
    problem: Any,
    algorithm: Algorithm | Hybrid | None = None,
    *,
    key: Any,
    population: int | None = None,
    lanes: int = 1,
    iterations: int | None = None,
    x0: Any = None,
    **options: Any,
) -> State:
    """The state before any evaluation. The first `ask` or `step` is for the starting points.

    Args:
        problem: A `Problem`, or just a space if you evaluate the points yourself.
        algorithm: None is the recommended solver.
        key: A JAX key or an integer seed.
        population: The number of particles.
        lanes: How many searches run side by side. `ask` gives the points of all.
        iterations: The length that the algorithm's schedules span. It does not stop the loop.
        x0: A starting point, or several.
        options: With a space, arguments of `Problem` such as `maximize` and `constraint_counts`.

    >>> from gpso_jax import GPSO, Real
    >>> state = init(Real(-5, 5), GPSO(), key=0, iterations=50)
    >>> for _ in range(51):
    ...     state = tell(state, (ask(state) - 1) ** 2)
    >>> round(float(state.result().x), 2)
    1.0
    """
    if not isinstance(problem, Problem):
        problem = Problem(_told, problem, **{"host": True, **options})
    elif options:
        raise TypeError(f"{sorted(options)} belong to the Problem, which is already built.")
    problem = for_solver(problem)
    budget = budget_for(problem, algorithm, population, iterations, None, x0, lanes)
    setup = budget.setup(key_data(key))
    run = setup.first_run(without_functions(problem), budget.counts)
    return State(problem, setup, run, jnp.zeros((), int))


def ask(state: State) -> Any:
    """The points to evaluate next: the space's pytree, with the points along a leading axis.

    The recommended solver asks for its probes too, so there are more points than particles.
    """
    problem = state.problem
    vectors = waiting(without_functions(problem), state._searcher, state.run)
    if problem.host and not is_traced(vectors):
        return host_point(problem.space, np.asarray(vectors))
    return problem.space.unflatten(vectors)


def tell(state: State, values: Any) -> State:
    """The next state, given one value per point asked, or an `Evaluation` with a row per point.

    Report a failed evaluation as NaN.
    """
    count = state._searcher.size(state.problem)
    answer = in_order(
        jnp, values if isinstance(values, Evaluation) else Evaluation(values), (count,)
    )
    counts = (answer.ineq.shape[1], answer.eq.shape[1])
    if counts != state.run.counts:
        unknown = state.problem.host and state.problem.known_counts is None
        if not unknown or is_traced((state, answer)) or state.run.steps > 0:
            raise ValueError(
                f"tell expected {state.run.counts} inequalities and equalities, but got {counts}. "
                "Give it an Evaluation with all of them. Inside jit or scan, a state made from a "
                "space needs init(..., constraint_counts=(…, …))."
            )
        state = _resized(state, counts)
    if repairs(state.setup.solver, state.problem, counts):
        raise ValueError("Repair evaluates points inside a step, so it needs step or solve.")
    problem = state.problem if state.problem.autodiff else without_functions(state.problem)
    run = _told_step(problem, state._searcher, state.run, answer)
    return _counted(state, run)


def step(state: State) -> State:
    """`ask`, evaluate with the problem's own functions, and `tell`."""
    problem = state.problem
    if problem.fun is _told:
        _told(None)
    if problem.host and not (is_traced(state) or inside_jit()):
        return _python_step(state)
    if problem.host and problem.known_counts is None:
        problem, probes = with_counts(problem)
        state = _resized(state, problem.known_counts or (0, 0))
        state = replace(state, evaluations=state.evaluations + probes)
    return _counted(state, _step(state.problem, state._searcher, state.run))


_step = jax.jit(CompiledStep().__call__)


def _python_step(state: State) -> State:
    host = HostEvaluator(state.problem)
    run = host_step(state.problem, state.setup, state.run, host)
    if host.interrupted:
        raise KeyboardInterrupt
    return State(
        state.problem.changed(known_counts=host.counts),
        state.setup,
        replace(run, failures=run.failures + host.failures),
        state.evaluations + host.evaluations,
    )


@jax.jit
def _told_step(problem: Problem, searcher: Searcher, run: Run, answer: Evaluation) -> Run:
    return told(problem, searcher, run, waiting(problem, searcher, run), answer)


def _counted(state: State, run: Run) -> State:
    evaluations = state.evaluations + state._searcher.cost(state.problem)
    return replace(state, run=run, evaluations=evaluations)


def _resized(state: State, counts: tuple[int, int]) -> State:
    run = state.setup.resized(without_functions(state.problem), state.run, counts)
    return replace(state, problem=state.problem.changed(known_counts=counts), run=run)
