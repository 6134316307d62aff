"""One search, from a problem with several objectives to its front."""

import inspect
import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from gpso_jax.backend.compiling import inside_jit
from gpso_jax.backend.devices import mesh_of
from gpso_jax.engine.loop import Rules
from gpso_jax.engine.run import key_data
from gpso_jax.problem.batches import constraint_counts
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.problem import Problem, count_of, for_solver, python_precision
from gpso_jax.problem.pytree import is_traced
from gpso_jax.run.driver import Watch
from gpso_jax.run.front import Front
from gpso_jax.run.front_budget import budget_for
from gpso_jax.run.front_driver import FrontDriver, Request, traced_front
from gpso_jax.run.host import with_counts
from gpso_jax.run.solve import check_names, check_options, check_traceable
from gpso_jax.search.fronts.objectives import FEWEST, MOST, carrying
from gpso_jax.storage.checkpoint import Checkpoint, Sizes

_LIMITS = "Stop it by max_evaluations=, time_limit= or callback=."
_MEANINGLESS = {
    "algorithm": "The algorithms rank points by one value, and a front has a method of its own.",
    "lanes": "For larger batches, raise population=.",
    "target": f"A front has no one value to reach. {_LIMITS}",
    "patience": f"A front has no one best point. {_LIMITS}",
    "optimum": "A front has no one optimal value.",
    "stochastic": "It would keep the points that were lucky. Average over fixed samples in fun.",
}
_UNSET = {"lanes": 1, "stochastic": False}


def pareto(
    fun: Callable[..., Any],
    space: Any,
    *,
    key: Any,
    points: int = 100,
    max_evaluations: int | None = None,
    maximize: bool | Sequence[bool] = False,
    names: Sequence[str] | None = None,
    population: int | None = None,
    iterations: int | None = None,
    x0: Any = None,
    time_limit: float | None = None,
    callback: Callable[[Front], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Front:
    """Find the best trade-offs among 2 to 5 objectives.

    The arguments that are not listed here are those of `minimize`, and `options` go to `Problem`.
    It works under `jit` and `vmap` as `solve` does.

    Args:
        fun: Gives a list or an array of objectives, or an `Evaluation` whose value is one.
        points: The most points to return.
        maximize: Whether larger is better, for all objectives or for each.
        names: What tables and plots call the objectives. If `fun` gives a dict, its keys.
        population: How many new points a step breeds, beside those of its local searches.
        iterations: Steps after the starting points; 200 if there is no `max_evaluations`.

    Raises:
        Interrupted: On Ctrl-C, with the front so far in its `result`.

    >>> from gpso_jax import Integer
    >>> front = pareto(lambda n: [n, (n - 2) ** 2], Integer(0, 5), key=0, max_evaluations=50)
    >>> front.fun.tolist()
    [[0.0, 4.0], [1.0, 1.0], [2.0, 0.0]]
    """
    began, words = time.monotonic(), key_data(key)
    # The local searches always take differences, which `autodiff` allows but does not demand.
    problem = Problem(fun, space, **_of_problem(options)).changed(autodiff=False)
    points = count_of("points", points)
    most = None if max_evaluations is None else count_of("max_evaluations", max_evaluations)
    names, senses, expected = _described(names, maximize)
    traced = is_traced((problem, words, x0)) or inside_jit()
    with working_in(None if traced else python_precision(problem)):
        check_options(problem, None, time_limit, callback, executor, devices)
        mesh = None if devices is None else mesh_of(devices)
        if traced:
            check_traceable(time_limit, callback, progress, checkpoint, executor)
        problem, count, probes = _prepared(problem, names, expected, traced)
        request = Request(points, names, senses[: count or MOST], count)
        limits = population, iterations, most and most - probes, x0
        budget = budget_for(problem, request.maximize, points, *limits)
        if traced:
            return traced_front(request, problem, budget, words, mesh, probes)
        sizes = Sizes(budget.population, 1, budget.counts)
        watch = Watch(
            deadline=math.inf if time_limit is None else began + time_limit,
            callback=callback,  # type: ignore[arg-type]
            callback_every=count_of("callback_every", callback_every),
            progress=progress,
            checkpoint=None
            if checkpoint is None
            else Checkpoint(checkpoint, problem, budget.solver, sizes, words),
        )
        rules = Rules(np.int32(budget.iterations), None, None)
        driver: Any = FrontDriver(request, problem, budget, words, rules, watch, executor or mesh)
        return driver.solve()


def _of_problem(options: dict[str, Any]) -> dict[str, Any]:
    for name, reason in _MEANINGLESS.items():
        if (value := options.pop(name, None)) is not None and value is not _UNSET.get(name):
            raise TypeError(f"pareto takes no {name}=. {reason}")
    known = {name for each in (Problem, pareto) for name in inspect.signature(each).parameters}
    check_names(options, known - {"fun", "space", "options", *_MEANINGLESS})
    return options


def _described(
    names: Any, maximize: Any
) -> tuple[tuple[str, ...] | None, tuple[bool, ...], int | None]:
    """The names, the senses, and the number of objectives if these arguments tell it."""
    senses = np.asarray(maximize)
    if senses.dtype != bool or senses.ndim > 1:
        raise TypeError(f"maximize must be True, False or a list of them, not {maximize!r}.")
    lengths = set(senses.shape)
    if names is not None:
        names = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise TypeError(f"names must be a list of different strings, not {names!r}.")
        lengths.add(len(names))
    if len(lengths) > 1 or not all(FEWEST <= length <= MOST for length in lengths):
        raise ValueError(
            f"names= and a list for maximize= need an entry for each of {FEWEST} to {MOST} "
            f"objectives, but have {' and '.join(map(str, sorted(lengths)))}."
        )
    return names, tuple(np.resize(senses, MOST).tolist()), max(lengths, default=None)


def _prepared(
    problem: Problem, names: tuple[str, ...] | None, expected: int | None, traced: bool
) -> tuple[Problem, int | None, int]:
    """The problem for the step, its number of objectives, and the evaluations that this took.

    Outside `jit`, a host function is given room for the most objectives, and no call is wasted.
    """

    def with_room(room: int | None) -> tuple[Problem, int]:
        carried = for_solver(carrying(problem, names, expected, room))
        return with_counts(carried) if traced else (carried, 0)

    if expected or (problem.host and not traced):
        ready, probes = with_room(expected or MOST)
        return ready, expected, probes
    if problem.host and (problem.known_counts or is_traced(problem)):
        raise ValueError(
            "Inside jit, a host function with constraint_counts=, traced args or traced bounds "
            "must also say how many objectives it has: pass names=, or a list for maximize=."
        )
    # The columns that padding adds show how many objectives there are.
    (bare, first), (padded, second) = with_room(None), with_room(MOST)
    count = MOST - (constraint_counts(padded, 1)[0] - constraint_counts(bare, 1)[0]) // 2
    return bare, count, first + second
