"""The sets of tasks, and running them in one process or several."""

import functools
import multiprocessing
from typing import Any, NamedTuple

import jax

from experiments.hard import host, scores, traced


class Set(NamedTuple):
    """`tasks(instances)` gives the tasks by name, and `score` is from `scores.py`."""

    tasks: Any
    score: Any
    note: str
    solvers: tuple[str, ...]
    seeds: int = 3
    peers: tuple[str, ...] = traced.PEERS
    needs: tuple[str, ...] = ()


def _coco(suite, dimensions, evaluations):
    tasks = functools.partial(host.bbob, suite, dimensions, evaluations)
    note = f"{suite} in {dimensions}-D: the targets reached (%)."
    return Set(tasks, scores.targets_by_group, note, ("gpso", "cma"), 1, *_COCO)


_COCO = (tuple(host.PEERS), ("cocoex",))
SETS = {
    "bbob40": _coco("bbob", 40, 200_000),
    "bbob10": _coco("bbob", 10, 20_000),
    "mixint10": _coco("bbob-mixint", 10, 20_000),
    "gtop": Set(
        lambda _: host.gtop(),
        scores.medians,
        f"ESA's trajectories: the median value. The best known are {list(host.GTOP.values())}.",
        ("gpso", "fcmaes", "ARRDE"),
        7,
        tuple(host.PEERS),
        ("fcmaes",),
    ),
    "cartpole": Set(
        lambda _: traced.cartpoles(),
        scores.rewards,
        "The median reward, by start and number of weights. Random starts are judged on others.",
        ("gpso", "Sep_CMA_ES", "Open_ES"),
    ),
    "ellipsoid": Set(
        lambda _: traced.ellipsoids(),
        scores.medians,
        "Rotated, with a condition of 1e6: the median error.",
        ("gpso", "Sep_CMA_ES"),
    ),
    "unimodal": Set(
        host.unimodal,
        scores.evaluations_to_target,
        "bbob, at pycma's population: the median evaluations to an error of 1e-8.",
        ("CMAES", "cma"),
        1,
        *_COCO,
    ),
    "speed": Set(
        lambda _: traced.speeds(),
        scores.microseconds,
        "Rastrigin, at a population of 64: µs of CPU time per evaluation.",
        ("CMAES", "CMA_ES"),
    ),
    "scaling": Set(
        lambda _: traced.sizes(),
        scores.growth,
        "An ellipsoid: CPU time per evaluation, and the working memory of the compiled run.",
        ("gpso", "CMAES", "Sep_CMA_ES"),
    ),
}


class Run(NamedTuple):
    """All that tells one run from another."""

    set: str
    solver: str
    problem: str
    seed: int
    budget: int


@functools.cache
def tasks_of(name, instances):
    return SETS[name].tasks(instances)


def measured(runs, instances, jobs):
    """Each run with its measures, as it ends."""
    measure = functools.partial(_measure, instances)
    if jobs == 1:
        yield from map(measure, runs)
    else:
        with multiprocessing.get_context("spawn").Pool(jobs) as pool:
            yield from pool.imap_unordered(measure, runs)


def _measure(instances, run):
    jax.config.update("jax_enable_x64", True)
    # A loop on the calling thread reaches a host function sooner.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    task = tasks_of(run.set, instances)[run.problem]._replace(evaluations=run.budget)
    return run, task.run(run.solver, run.seed)
