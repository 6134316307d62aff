"""The pure functions for a loop of the user's own."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import Algorithm
from gpso_jax.backend.compiling import inside_jit
from gpso_jax.engine.loop import StoppingRules
from gpso_jax.engine.run import Run, key_data
from gpso_jax.engine.searcher import Searcher
from gpso_jax.engine.step import next_points, update
from gpso_jax.host.callback import with_known_shapes
from gpso_jax.host.calls import TELL_THE_CONSTRAINTS, Caller, record_told
from gpso_jax.host.points import host_point
from gpso_jax.host.records import TrialRecord
from gpso_jax.host.shapes import OutputShapes
from gpso_jax.host.trials import TrialTable
from gpso_jax.problem.answers import Evaluation, in_order
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.problem import (
    Problem,
    for_solver,
    no_function,
    python_precision,
    without_functions,
)
from gpso_jax.problem.pytree import float_type, is_traced
from gpso_jax.problem.tracing import trace
from gpso_jax.run.dispatch import make_calls
from gpso_jax.run.options import Options
from gpso_jax.run.plan import Plan, has_traced_info, plan
from gpso_jax.run.scheduler import Scheduler
from gpso_jax.run.state import State, beside_32_bits, closed, opened
from gpso_jax.run.steps import CompiledStep
from gpso_jax.search.hybrid import Hybrid, repairs
from gpso_jax.search.surrogate.search import Surrogate

_OF_OPTIMIZER = ("max_evaluations", "known", "checkpoint", "target", "patience", "time_limit")
_NO_INFO = "A state keeps no info from {}. For a result with info, use {}."


def init(
    problem: Any,
    algorithm: Algorithm | Hybrid | Surrogate | None = None,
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
    for name in options.keys() & {*_OF_OPTIMIZER, "executor", "workers"}:
        raise TypeError(
            f"init takes no {name}, since your loop makes the calls and decides when to stop. For "
            "that, and to spend a small budget well, use Optimizer, or use solve with host=True."
        )
    if not isinstance(problem, Problem):
        problem = Problem(no_function, problem, **{"host": True, **options})
    elif options:
        raise TypeError(f"{sorted(options)} belong to the Problem, which is already built.")
    words = key_data(key)
    traced = is_traced((problem, algorithm, words, x0)) or inside_jit()
    dtype = None if traced else python_precision(problem)
    with working_in(dtype, on_cpu=dtype is not None):
        searched = for_solver(problem)
        planned = searched.changed(host=True) if _is_unseen(problem) else searched
        sizes = {"population": population, "lanes": lanes, "iterations": iterations, "x0": x0}
        setup, counts, *_ = plan(planned, Options(algorithm, **sizes).checked(planned), words)
        run = setup.first_run(without_functions(searched), counts)
        state = State(searched, setup, run, jnp.zeros((), int))
    return (
        state
        if searched.dtype.itemsize <= float_type().itemsize
        else beside_32_bits(state, problem)
    )


def ask(state: State) -> Any:
    """The points to evaluate next: the space's pytree, with the points along a leading axis.

    The recommended solver asks for its probes too, so there are more points than particles.
    """
    with opened(state) as state:
        problem = state.problem
        vectors = next_points(without_functions(problem), state._searcher, state.run).vector
        if problem.host and not is_traced(vectors):
            return host_point(problem.space, np.asarray(vectors))
        return problem.space.unflatten(vectors)


def tell(state: State, values: Any) -> State:
    """The next state, given one value per point asked, or an `Evaluation` with a row per point.

    A list with an `Evaluation` for each point serves too. Report a failure as NaN or None.
    """
    values = list(values) if isinstance(values, Iterator) else values
    with opened(state, values) as working:
        return closed(_tell(working, values), state)


def step(state: State) -> State:
    """`ask`, evaluate with the problem's own functions, and `tell`."""
    if state.problem.fun is no_function:
        no_function()
    with opened(state) as working:
        if not working.problem.host or is_traced(working) or inside_jit():
            return closed(_own_step(working), state)
    # The calls so far are no part of the pytree, and pass from one state to the next.
    after, table = _python_step(working, vars(state).get("_trials"))
    after = closed(after, state)
    vars(after)["_trials"] = table
    return after


def _is_unseen(problem: Problem) -> bool:
    """Whether only an answer can show how many constraints there are."""
    return problem.host or problem.fun is no_function


def _tell(state: State, values: Any) -> State:
    traced = is_traced((state, values)) or inside_jit()
    answer, functions = _answer(state, values, traced), state.problem.functions
    counts = answer.counts
    unknown = _is_unseen(state.problem) and state.problem.known_counts is None
    declared = functions.ineq.value or functions.eq.value or functions.ranges
    if unknown and declared and not sum(counts) and (traced or np.isfinite(answer.value).any()):
        raise ValueError(TELL_THE_CONSTRAINTS)
    if counts != state.run.counts:
        if not unknown or traced or state.run.best.score.cost < np.inf:
            raise ValueError(
                f"tell expected {state.run.counts} inequalities and equalities, but got {counts}. "
                "Give it an Evaluation with all of them. Inside jit or scan, a state made from a "
                "space needs init(..., constraint_counts=(…, …))."
            )
        state = _resized(state, counts)
    if isinstance(state.setup.solver, Hybrid) and repairs(
        state.setup.solver, state.problem, counts
    ):
        raise ValueError("Repair evaluates points inside a step, so it needs step or solve.")
    problem = state.problem if state.problem.autodiff else without_functions(state.problem)
    return _counted(state, _told_step(problem, state._searcher, state.run, answer))


def _answer(state: State, values: Any, traced: bool) -> Outputs:
    """What `tell` was given, as arrays."""
    count = state._searcher.size(state.problem)
    is_list = isinstance(values, list | tuple) and not isinstance(values, Evaluation)
    if any(
        getattr(each, "info", None) is not None
        for each in (values if is_list else [values])
        if isinstance(each, Evaluation)
    ):
        warnings.warn(_NO_INFO.format("tell", "Optimizer"), stacklevel=callers_level())
    if is_list and not traced and any(isinstance(value, Evaluation) for value in values):
        if len(values) != count:
            raise ValueError(f"tell expected {count} evaluations, but got {len(values)}.")
        shapes, records = (
            OutputShapes(state.problem),
            [TrialRecord(np.zeros(0), b"") for _ in values],
        )
        shapes.guess = state.run.counts
        for record, value in zip(records, values, strict=True):
            record_told(state.problem, shapes, record, value)
        return shapes.stack(records, state.problem.dtype)
    given = values if isinstance(values, Evaluation) else Evaluation(values)
    if traced or not state.problem.host:
        return in_order(jnp, given, (count,))
    answer = in_order(np, given, (count,))
    if not np.isfinite(answer.value).any() and not answer.ineq.size + answer.eq.size:
        answer = Outputs(answer.value, *(np.full((count, n), np.nan) for n in state.run.counts))
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda part: part.astype(state.problem.dtype), answer)


def _own_step(state: State) -> State:
    problem = state.problem
    if not (is_traced(state) or inside_jit()):
        functions = trace.current(problem.functions)
        state = replace(state, problem=problem.changed(functions=functions))
    if has_traced_info(state.problem):
        warnings.warn(_NO_INFO.format("a traced function", "solve"), stacklevel=callers_level())
    if problem.host and problem.known_counts is None:
        problem, probes = with_known_shapes(problem)
        state = _resized(state, problem.known_counts or (0, 0))
        state = replace(state, evaluations=state.evaluations + probes)
    return _counted(state, _step(state.problem, state._searcher, state.run))


_step = jax.jit(CompiledStep().__call__)


def _python_step(state: State, earlier: TrialTable | None) -> tuple[State, TrialTable]:
    problem, run = state.problem, state.run
    table = TrialTable(problem, can_exhaust=False) if earlier is None else earlier.copy()
    table.shapes.guess = run.counts
    table.evaluations = table.last_number = int(state.evaluations)
    table.failures, cost = int(run.failures), state._searcher.evaluations_per_step(problem)
    rules = StoppingRules(None, None, None)
    one_more = Plan(state.setup, run.counts, cost, int(run.steps), math.inf, rules)
    scheduler = Scheduler(problem, one_more, Options(), None, Caller(problem, table), run)
    make_calls(scheduler, whole_run=False)
    with scheduler.context():
        run = replace(scheduler.now.run, failures=jnp.int32(table.failures))
        problem = problem.changed(known_counts=table.shapes.counts)
        return State(problem, state.setup, run, jnp.asarray(table.evaluations, int)), table


@jax.jit
def _told_step(problem: Problem, searcher: Searcher, run: Run, answer: Outputs) -> Run:
    return update(problem, searcher, run, next_points(problem, searcher, run), answer)


def _counted(state: State, run: Run) -> State:
    made = run.evaluations_since(state.run, state._searcher.evaluations_per_step(state.problem))
    return replace(state, run=run, evaluations=state.evaluations + made)


def _resized(state: State, counts: tuple[int, int]) -> State:
    run = state.setup.resized(without_functions(state.problem), state.run, counts)
    return replace(state, problem=state.problem.changed(known_counts=counts), run=run)
