"""One run, from a problem to its result."""

import inspect
import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from gpso_jax.algorithms.base import Algorithm
from gpso_jax.backend.compiling import inside_jit
from gpso_jax.backend.devices import mesh_of
from gpso_jax.backend.memory import check_fits
from gpso_jax.engine.loop import Rules
from gpso_jax.engine.run import key_data
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.problem import Problem, count_of, for_solver, python_precision
from gpso_jax.problem.pytree import is_numeric, is_traced
from gpso_jax.run.advice import AdvisedDriver, advice_for
from gpso_jax.run.budget import Budget, budget_for
from gpso_jax.run.driver import Driver, Watch
from gpso_jax.run.host import with_counts
from gpso_jax.run.result import Result, result_of
from gpso_jax.run.traced import traced_run
from gpso_jax.search.hybrid import Hybrid
from gpso_jax.storage.checkpoint import Checkpoint, Sizes, saved_in_32_bits


def solve(
    problem: Problem,
    algorithm: Algorithm | Hybrid | None = None,
    *,
    key: Any,
    population: int | None = None,
    lanes: int = 1,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    x0: Any = None,
    target: Any = None,
    patience: Any = None,
    time_limit: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    devices: Sequence[Any] | None = None,
) -> Result:
    """Search a problem once. The run ends at the first limit that it meets.

    It works under `jit` and `vmap`, except for the arguments that need Python between steps:
    `time_limit`, `callback`, `progress`, `checkpoint` and `executor`.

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
        target: Stop at a feasible value at least this good.
        patience: Stop after this many iterations without a better point.
        time_limit: Stop after this many seconds, compilation included.
        callback: Called with the `Result` so far. It stops the run by returning True or by raising
            `StopIteration`.
        callback_every: The iterations between two calls of `callback`.
        progress: Show a progress bar.
        checkpoint: A file to save the run in, and to resume from if it exists.
        executor: Spreads the calls of a host function.
        devices: Spreads whole lanes, or else the evaluations of a traced function, such as over
            `jax.devices()`.

    Raises:
        Interrupted: On Ctrl-C, with the best point so far in its `result`.

    >>> from gpso_jax import GPSO, Real
    >>> result = solve(Problem(lambda x: (x - 1) ** 2, Real(-5, 5)), GPSO(), key=0)
    >>> round(float(result.x), 2)
    1.0
    """
    began = time.monotonic()
    words = key_data(key)
    traced = is_traced((problem, algorithm, words, x0, target, patience)) or inside_jit()
    dtype = None if traced else python_precision(problem)
    if dtype is not None and checkpoint is not None and saved_in_32_bits(checkpoint):
        dtype = np.dtype(np.float32)
    with working_in(dtype):
        problem, probes = for_solver(problem), 0
        check_options(problem, target, time_limit, callback, executor, devices)
        mesh = None if devices is None else mesh_of(devices)
        if traced:
            check_traceable(time_limit, callback, progress, checkpoint, executor)
            problem, probes = with_counts(problem)
            if probes and max_evaluations is not None:
                max_evaluations = count_of("max_evaluations", max_evaluations) - probes
        advice, deadline = None, math.inf if time_limit is None else began + time_limit
        if not traced:
            may_look = max_evaluations is None and checkpoint is None
            algorithm, advice = advice_for(problem, algorithm, words, deadline, may_look)
        limits = population, iterations, max_evaluations, x0, lanes
        budget = budget_for(problem, algorithm, *limits, patient=patience is not None)
        informs = _informs(problem)
        if informs and max_evaluations is not None:
            limits = population, iterations, max(max_evaluations - 1, 1), x0, lanes
            budget = budget_for(problem, algorithm, *limits, patient=patience is not None)
        if patience is not None and not is_traced(patience):
            patience = np.int32(min(count_of("patience", patience), 2**31 - 1))
        if target is not None:
            target = (jnp if is_traced(target) else np).asarray(target, problem.dtype)
        rules = Rules(np.int32(budget.iterations), target, patience)
        if traced:
            result = _solve_traced(problem, budget, words, rules, mesh, probes)
            return _with_info(problem, result) if informs else result
        adapts = budget.adapts or advice is not None
        sizes = Sizes(budget.population, budget.lanes, budget.counts, adapts)
        watch = Watch(
            deadline=deadline,
            callback=callback,
            callback_every=count_of("callback_every", callback_every),
            progress=progress,
            checkpoint=None
            if checkpoint is None
            else Checkpoint(checkpoint, problem, budget.solver, sizes, words),
        )
        driver = Driver if advice is None else partial(AdvisedDriver, advice)
        result = driver(problem, budget, words, rules, watch, executor or mesh).solve()
        return _with_info(problem, result) if informs else result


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
    of_problem = set(inspect.signature(Problem).parameters) - {"fun", "space", "maximize"}
    of_solve = set(inspect.signature(solve).parameters) - {"problem"}
    if "maximize" in options:
        raise TypeError("Call maximize(...) or minimize(...); only Problem takes maximize=.")
    check_names(options, of_problem | of_solve)
    if "key" not in options:
        raise TypeError("key= is required: a JAX key, or an integer seed such as key=0.")
    described = {name: options.pop(name) for name in of_problem & options.keys()}
    return solve(Problem(fun, space, maximize=maximize, **described), **options)


_SCIPY_NAMES = {
    "seed": "key",
    "rng": "key",
    "maxiter": "iterations",
    "maxfev": "max_evaluations",
    "popsize": "population",
    "workers": "executor",
    "method": "algorithm",
    "disp": "progress",
}


def check_names(options: dict[str, Any], known: set[str]) -> None:
    """Refuse an unknown option, with our word for it if it is SciPy's."""
    for name in options.keys() - known:
        hint = _SCIPY_NAMES.get(name)
        advice = f"Use {hint}=." if hint in known else f"The options are {sorted(known)}."
        raise TypeError(f"Unknown option {name!r}. {advice}")


def check_traceable(
    time_limit: Any, callback: Any, progress: bool, checkpoint: Any, executor: Any
) -> None:
    """Refuse the options that cannot work inside `jit`."""
    needs_python = {
        "time_limit": time_limit,
        "callback": callback,
        "progress": progress or None,
        "checkpoint": checkpoint,
        "executor": executor,
    }
    for name, value in needs_python.items():
        if value is not None:
            raise ValueError(f"{name}= needs Python between steps, so not jit or vmap.")


def check_options(
    problem: Problem, target: Any, time_limit: Any, callback: Any, executor: Any, devices: Any
) -> None:
    """Refuse options of the wrong kind, and those that do not suit the problem."""
    if target is not None and not (
        is_numeric(target) and not np.ndim(target) and (is_traced(target) or not np.isnan(target))
    ):
        raise ValueError(f"target must be a number, not {target!r}.")
    if time_limit is not None and not (is_numeric(time_limit) and time_limit >= 0):
        raise ValueError(f"time_limit must be a number of seconds ≥ 0, not {time_limit!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    if executor is not None and not problem.host:
        raise ValueError("executor= needs host=True. For a traced function, use devices=.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    if devices is not None and problem.host:
        raise ValueError("devices= needs a traced function. With host=True, use executor=.")


def _informs(problem: Problem) -> bool:
    """Whether a traced function has an `info`, which the compiled step does not carry along."""
    version = problem.functions.version
    return bool(version and version.informs and not (problem.stochastic or problem.guarded))


def _with_info(problem: Problem, result: Result) -> Result:
    return replace(result, info=problem.evaluate(result.x).info, nfev=result.nfev + 1)


def _solve_traced(
    problem: Problem, budget: Budget, key: Any, rules: Rules, mesh: Mesh | None, probes: int
) -> Result:
    history_bytes = budget.iterations * problem.dtype.itemsize
    check_fits(history_bytes, f"The history of {budget.iterations:,} iterations", "Lower them.")
    run, history, fields = traced_run(problem, budget, key, rules, mesh, probes)
    return result_of(problem, run, history=history, **fields)
