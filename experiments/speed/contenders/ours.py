"""gpso_jax, through each of its drivers."""

import jax
import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from experiments.speed.contenders.batching import over_runs
from experiments.speed.work import distance, outside, sphere

ALGORITHMS = {
    "GPSO": gpso.GPSO(),
    "PSO(per_particle=True)": gpso.PSO(per_particle=True),
    "PSO-T7": gpso.PSOT7(),
    "PSO-T8": gpso.PSOT8(),
    "BBPSO": gpso.BBPSO(),
    "BBPSO+GJ": gpso.BBPSOGJ(),
    "Hybrid": gpso.Hybrid(),
}


def prepare(work, algorithms, driver, **options):
    drive = {"sweep": _sweep, "solve": _solve, "vmap": _vmap, "jit": _jit}[driver]
    return drive(work, *(ALGORITHMS[name] for name in algorithms), **options)


def _problem(work, centre=None):
    space = gpso.Real(-work.bound, work.bound, shape=(work.dimensions,))
    if work.constrained:
        return gpso.Problem(distance, space, ineq=outside, args=(centre,))
    return gpso.Problem(sphere, space)


def _sweep(work, *algorithms, devices=1):
    problem = _problem(work)
    sizes = {"runs": work.runs, "population": work.population, "iterations": work.iterations}
    sizes["devices"] = jax.devices()[:devices]
    return lambda seed: gpso.sweep(problem, algorithms, key=seed, **sizes).fun[0, 0]


def _search(work, algorithm, key, centre, **sizes):
    sizes = sizes or {"population": work.population, "max_evaluations": work.evaluations}
    return gpso.solve(_problem(work, centre), algorithm, key=key, **sizes)


def _solve(work, algorithm):
    (centre,) = work.centres()

    def run(seed):
        result = _search(work, algorithm, seed, centre)
        return [result.fun if result.feasible else np.inf]

    return run


def _vmap(work, algorithm, devices=1, history=False, defaults=False):
    """With `defaults`, the solver chooses its population."""
    sizes = {"iterations": work.iterations} if defaults else {}

    def search(key, centre):
        result = _search(work, algorithm, key, centre, **sizes)
        return result.history if history else jnp.where(result.feasible, result.fun, jnp.inf)

    return over_runs(search, work, devices)


def _jit(work, algorithm):
    """A fixed number of iterations, as one program that can tell its memory."""
    sizes = {"population": work.population, "iterations": work.iterations}
    search = jax.jit(lambda key: gpso.solve(_problem(work), algorithm, key=key, **sizes))
    program = search.lower(0).compile()
    use = program.memory_analysis()

    def run(seed):
        return [program(seed).fun]

    run.megabytes = (use.temp_size_in_bytes + use.output_size_in_bytes) / 1e6
    return run
