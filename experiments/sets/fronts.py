"""Pareto fronts: `pareto` against pymoo's NSGA-II, or NSGA-III for three objectives."""

import time
from functools import cache

import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from experiments.problems.fronts import CASES, POINTS, TOLERANCE
from experiments.runner.model import Score, Selection, Set, median


@cache
def _function(name):
    return lambda x: gpso.Evaluation(*CASES[name].function(jnp, x))


def with_pareto(name, seed, evaluations):
    case = CASES[name]
    front = gpso.pareto(
        _function(name),
        case.bounds,
        integrality=np.arange(len(case.bounds)) < case.integers,
        vectorized=True,
        tolerance=TOLERANCE,
        key=seed,
        points=POINTS,
        max_evaluations=evaluations,
    )
    assert front.nfev <= evaluations
    return np.asarray(front.x)


def unpolished(*arguments):
    from experiments.internals import fronts_without_local_searches

    with fronts_without_local_searches():
        return with_pareto(*arguments)


def measure(case, run):
    from experiments.peers.fronts import hypervolume, pymoo

    solver = {"gpso": with_pareto, "unpolished": unpolished, "pymoo": pymoo}[run.solver]
    wall, cpu = time.perf_counter(), time.process_time()
    x = solver(run.problem, run.seed, run.budget)
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    return {"hypervolume": hypervolume(run.problem, x)} | times


def columns(runs):
    compiled = [run for run in runs if run["seed"] > 0]
    return {
        "hypervolume": f"{median(runs, 'hypervolume'):.4f}",
        "seconds": median(compiled, "seconds"),
        "CPU seconds": median(compiled, "cpu_seconds"),
    }


_SAMPLE = ("zdt3", "zdt4", "dtlz2", "osy", "mw1", "mw5", "reactors", "batch_plant")
SETS = {
    "fronts": Set(
        "Fronts of 100 points: the median hypervolume after {budget:,} evaluations. The times "
        "leave out the first seed, which compiles.",
        lambda: CASES,
        measure,
        columns,
        budget=25_000,
        seeds=5,
        sample=Selection(_SAMPLE, 10),
        tiny=Selection(("bnh",), 1, 1_000),
        scores=(Score("hypervolume", lambda run: run["hypervolume"], True, 2e-4),),
        solvers=("gpso", "pymoo"),
        peers={"pymoo": "pymoo"},
        variants=("unpolished",),
        any_algorithm=False,
        needs=("pymoo", "moocore"),
        ratios=("seconds", "CPU seconds"),
    )
}
