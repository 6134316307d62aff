"""One run, from a problem to its result."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from gpso_jax.algorithms.base import Algorithm
from gpso_jax.problem.problem import Problem
from gpso_jax.run.options import Options, check_names, parameters_of
from gpso_jax.run.result import Result
from gpso_jax.run.starting import search
from gpso_jax.search.hybrid import Hybrid
from gpso_jax.search.surrogate.search import Surrogate


def solve(
    problem: Problem,
    algorithm: Algorithm | Hybrid | Surrogate | None = None,
    *,
    key: Any,
    population: int | None = None,
    lanes: int = 1,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    x0: Any = None,
    known: Any = None,
    target: Any = None,
    patience: Any = None,
    time_limit: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Result:
    """Search a problem once. The run ends at the first limit that it meets.

    It works under `jit` and `vmap`, except for the arguments that need Python between steps:
    `time_limit`, `callback`, `progress`, `checkpoint`, `known`, `executor` and `workers`.

    Args:
        problem: What to optimize.
        algorithm: None is the recommended solver, `Hybrid()`.
        key: A JAX key or an integer seed.
        population: The number of particles. The default is at most 40.
        lanes: How many searches run side by side. Their points form one batch, and they share
            what they find. `population` is that of each, and `max_evaluations` counts all.
        iterations: Steps after the starting points. With neither this nor `max_evaluations`, the
            recommended solver makes 1,000 and a plain algorithm 100.
        max_evaluations: Never evaluate more points than this.
        x0: A starting point, or several.
        known: Results of earlier runs: a `log`, or a DataFrame or list of dicts with its columns.
            They are not evaluated again, and do not count toward the budget.
        target: Stop at a feasible value at least this good.
        patience: Stop after this many iterations without a better point.
        time_limit: Stop after this many seconds, compilation included.
        callback: Called with the `Result` so far. It stops the run by returning True or by raising
            `StopIteration`.
        callback_every: The iterations between two calls of `callback`.
        progress: Show a progress bar.
        checkpoint: A file to save the run in, and to resume from if it exists.
        executor: Spreads the calls of a host function. Alone, it waits for each step's calls, so
            the run repeats.
        workers: Keep this many host calls under way, and give a free worker a new point at once.
            They go to `executor` if there is one, else to processes that the run starts and ends.
        devices: Spreads whole lanes, or else the evaluations of a traced function, such as over
            `jax.devices()`.

    Raises:
        Interrupted: On Ctrl-C, with the best point so far in its `result`. Any other exception
            that ends a run has that attribute too.

    >>> from gpso_jax import GPSO, Real
    >>> result = solve(Problem(lambda x: (x - 1) ** 2, Real(-5, 5)), GPSO(), key=0)
    >>> round(float(result.x), 2)
    1.0
    """
    return search(problem, key, Options.among(locals()))


def minimize(fun: Callable[..., Any], space: Any, **options: Any) -> Result:
    """`solve(Problem(fun, space))`, taking the keyword arguments of both.

    >>> result = minimize(lambda x: (x**2).sum(), [(1, 2), (-1, 1)], key=0)
    >>> round(float(result.fun), 3)
    1.0
    """
    return _build_and_solve(fun, space, False, options)


def maximize(fun: Callable[..., Any], space: Any, **options: Any) -> Result:
    """`minimize`, but larger is better. `fun`, `history` and `target` keep the user's sign."""
    return _build_and_solve(fun, space, True, options)


def _build_and_solve(fun: Any, space: Any, maximize: bool, options: dict[str, Any]) -> Result:
    of_problem = parameters_of(Problem) - {"fun", "space", "maximize"}
    of_solve = parameters_of(solve) - {"problem"}
    if "maximize" in options:
        raise TypeError("Call maximize(...) or minimize(...); only Problem takes maximize=.")
    check_names(options, of_problem | of_solve)
    if "key" not in options:
        raise TypeError("key= is required: a JAX key, or an integer seed such as key=0.")
    described = {name: options.pop(name) for name in of_problem & options.keys()}
    return solve(Problem(fun, space, maximize=maximize, **described), **options)
