"""Rugged black boxes in C: COCO's suites and ESA's trajectories.

Every solver sees the same counting wrapper, and one that stops early starts again.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import gpso_jax as gpso
from experiments.peers import compiled as peers
from experiments.problems.compiled import (
    FINISHED,
    GTOP,
    TARGETS,
    Counted,
    Finished,
    coco,
    trajectory,
)
from experiments.runner.model import EVALUATIONS, Score, Selection, Set, median, values
from experiments.solvers import arguments_of

INSTANCES = (1, 2, 3)
GROUPS = ((1, 5), (6, 9), (10, 14), (15, 19), (20, 24))
"""bbob's own: separable, mild, ill-conditioned, and rugged with and without a global trend."""


class Task(NamedTuple):
    load: Callable
    """Gives a problem with COCO's interface, and its optimum."""
    population: int | None = None
    number: int = 0
    """Tells the problems of a suite apart."""


def _relay(points):
    """Calls the current task from within the loop, which so compiles once for each shape."""
    values = jax.ShapeDtypeStruct(points.shape[:1], float)
    return jax.pure_callback(_call_current, values, points, vmap_method="sequential")


def _call_current(points):
    return _relay.current.quietly(points)


def measure(task, run):
    counted = Counted(*task.load(), run.budget)
    if run.solver in peers.SOLVERS:
        seed = run.seed + task.number * (run.solver in peers.SEEDED_BY_PROBLEM)
        with contextlib.suppress(Finished):
            peers.SOLVERS[run.solver](counted, seed)
    else:
        _relay.current, box = counted, list(zip(counted.low, counted.high, strict=True))
        problem = gpso.Problem(_relay, box, integrality=counted.integer, vectorized=True)
        arguments = {"population": task.population} | arguments_of(run.solver)
        gpso.solve(problem, key=run.seed, max_evaluations=run.budget, target=FINISHED, **arguments)
    return {"error": counted.error, "evaluations": counted.spent}


def _functions(suite, dimensions, functions=range(1, 25), population=None):
    return {
        f"f{f:02}-i{i}": Task(partial(coco, suite, dimensions, f, i), population, 1000 * f + i)
        for f in functions
        for i in INSTANCES
    }


def _unimodal():
    """The functions that CMA-ES solves without restarts, at pycma's own population."""
    functions = (1, 2, 5, 6, 10, 11, 12, 14)
    return {
        f"{n}d-{name}": task
        for n in (10, 40)
        for name, task in _functions("bbob", n, functions, 4 + int(3 * np.log(n))).items()
    }


def _targets_reached(run):
    return 100 * np.mean(run["error"] <= TARGETS)


def _group(problem):
    return next(f"f{first}–{last}" for first, last in GROUPS if int(problem[1:3]) <= last)


def _evaluations_needed(runs):
    needed = np.where(values(runs, "error") <= TARGETS[-1], values(runs, "evaluations"), np.inf)
    return {"evaluations": f"{np.median(needed):,.0f}"}


def _suite(suite, dimensions, budget, sample):
    return Set(
        f"{suite} in {dimensions}-D: the share (%) of 51 targets, from 100 down to 1e-8 above the "
        "optimum, that are reached in {budget:,} evaluations.",
        partial(_functions, suite, dimensions),
        measure,
        lambda runs: {"targets": np.mean([*map(_targets_reached, runs)])},
        budget=budget,
        seeds=1,
        sample=sample,
        tiny=Selection(("f01-i1",), 1, 1_000),
        scores=(Score("targets reached (%)", _targets_reached, True, 0.1),),
        solvers=("gpso", "cma"),
        peers=peers.MODULES,
        needs=("cocoex",),
        group=_group,
        total=True,
    )


def _log_excess(run):
    return np.log10(max(run["error"] / abs(GTOP[run["problem"]]), 1e-3))


_SAMPLE_IN_40 = tuple(f"f{function:02}-i1" for function in (3, 8, 10, 17))
SETS = {
    "bbob10": _suite("bbob", 10, 20_000, Selection(("i1",), 8)),
    "mixint10": _suite("bbob-mixint", 10, 20_000, Selection(("f?[13579]-i1",), 8)),
    "bbob40": _suite("bbob", 40, 200_000, Selection(_SAMPLE_IN_40, 3, 50_000)),
    "unimodal": Set(
        "bbob at pycma's population: the median evaluations to an error of 1e-8, of at most "
        "{budget:,}.",
        _unimodal,
        measure,
        _evaluations_needed,
        budget=200_000,
        seeds=1,
        sample=Selection(("10d-*-i1",), 3),
        tiny=Selection(("10d-f01-i1",), 1, 3_000),
        scores=(EVALUATIONS,),
        solvers=("CMAES", "cma"),
        peers=peers.MODULES,
        needs=("cocoex",),
        group=lambda problem: problem.rpartition("-")[0],
    ),
    "gtop": Set(
        "ESA's trajectories: the median value after {budget:,} evaluations. The best known are "
        f"{', '.join(map(str, GTOP.values()))}.",
        lambda: {name: Task(partial(trajectory, name)) for name in GTOP},
        measure,
        lambda runs: {"value": median(runs, "error") + GTOP[runs[0]["problem"]]},
        budget=300_000,
        seeds=7,
        sample=Selection(("Cassini2", "Rosetta"), 4, 50_000),
        tiny=Selection(("Cassini1",), 1, 1_000),
        scores=(Score("log10 excess", _log_excess, False, 0.01),),
        solvers=("gpso", "fcmaes", "ARRDE"),
        peers=peers.MODULES,
        needs=("fcmaes",),
    ),
}
