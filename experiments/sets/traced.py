"""Many variables, in JAX. Each run is one compiled program, whose compilation is not timed."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import gpso_jax as gpso
from experiments.peers import evosax
from experiments.problems.cartpole import swing_up
from experiments.problems.functions import ellipsoid, rastrigin, rotated
from experiments.runner.model import Score, Selection, Set, median, values
from experiments.solvers import arguments_of, jit_like_solve, parse

_JUDGING_KEYS = 256


class Task(NamedTuple):
    """A function over the box from −`bound` to `bound`."""

    function: Callable
    size: int
    bound: float
    population: int | None = None
    stochastic: bool = False
    """The function takes a key, and the value is its mean over keys that no solver has seen."""
    confined: bool = False
    """evosax knows no bounds. Where there are better points outside the box, it is clipped."""

    def judged(self, x):
        keys = jax.random.split(jax.random.key(999), _JUDGING_KEYS)
        return jax.vmap(self.function, (None, 0))(x, keys).mean()


def measure(task, run):
    program, key = _compiled(task, run.solver, run.budget), jax.random.key(run.seed)
    began = time.process_time()
    value, evaluations = jax.device_get(program(key))
    seconds, memory = time.process_time() - began, program.memory_analysis().temp_size_in_bytes
    return {"value": value, "evaluations": evaluations, "cpu_seconds": seconds, "bytes": memory}


@functools.lru_cache(1)
def _compiled(task, label, evaluations):
    name, options = parse(label)
    if name in evosax.MODULES:
        search = jax.jit(functools.partial(evosax.search, task, name, evaluations, **options))
    else:
        arguments = {"population": task.population, "max_evaluations": evaluations}
        search = jit_like_solve(functools.partial(_solve, task, arguments | arguments_of(label)))
    return search.lower(jax.random.key(0)).compile()


def _solve(task, arguments, key):
    space = gpso.Real(-task.bound, task.bound, shape=task.size)
    problem = gpso.Problem(task.function, space, stochastic=task.stochastic)
    result = gpso.solve(problem, key=key, **arguments)
    return task.judged(result.x) if task.stochastic else result.fun, result.nfev


def _cartpoles():
    return {
        f"{start}{size}": Task(cost, size, 2, stochastic=start == "random", confined=True)
        for cost, size in map(swing_up, [(16,), (20, 20)])
        for start in ("fixed", "random")
    }


def _costs(runs):
    each = values(runs, "cpu_seconds") / values(runs, "evaluations")
    return {"µs": 1e6 * np.median(each), "MB": median(runs, "bytes") / 1e6}


_SHARED = {"measure": measure, "seeds": 3, "peers": evosax.MODULES}
_TIMED = _SHARED | {"columns": _costs, "ratios": ("µs",), "timed": True}
_COSTS = "CPU time for each of {budget:,} evaluations, and the working memory of the compiled run."
SETS = {
    "cartpole": Set(
        "The median reward after {budget:,} evaluations, by start and number of weights. A run "
        "from random starts is judged on others.",
        _cartpoles,
        columns=lambda runs: {"reward": -median(runs, "value")},
        budget=30_000,
        sample=Selection(("*113",), 4, 10_000),
        tiny=Selection(("random113",), 1, 1_000),
        scores=(Score("reward", lambda run: -run["value"], True, 0.002),),
        solvers=("gpso", "Sep_CMA_ES", "Open_ES"),
        **_SHARED,
    ),
    "ellipsoid": Set(
        "Rotated, with a condition of 1e6: the median error after {budget:,} evaluations.",
        lambda: {f"n{n}": Task(rotated(ellipsoid, n), n, 5) for n in (128, 200)},
        columns=lambda runs: {"error": median(runs, "value")},
        budget=200_000,
        sample=Selection(("n200",), 4, 60_000),
        tiny=Selection(("n128",), 1, 1_000),
        scores=(Score("log10 error", lambda run: np.log10(max(run["value"], 1e-16)), False, 0.1),),
        solvers=("gpso", "Sep_CMA_ES"),
        **_SHARED,
    ),
    "cmaes-speed": Set(
        f"Rastrigin, at a population of 64. {_COSTS}",
        lambda: {f"n{n}": Task(lambda x: rastrigin(x - 1.5), n, 5, 64) for n in (10, 100)},
        budget=40_000,
        tiny=Selection(("n10",), 1, 1_000),
        solvers=("CMAES", "CMA_ES"),
        **_TIMED,
    ),
    "scaling": Set(
        f"An ellipsoid. {_COSTS}",
        lambda: {f"n{n}": Task(lambda x: ellipsoid(x - 1.5), n, 5) for n in (1_000, 10_000)},
        budget=50_000,
        tiny=Selection(("n1000",), 1, 1_000),
        solvers=("gpso", "CMAES", "Sep_CMA_ES"),
        **_TIMED,
    ),
}
