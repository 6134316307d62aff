"""What lanes buy: the answer of 64 after some steps, against the best of 64 separate runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from experiments.problems.functions import keane, lennard_jones, rastrigin, rotated
from experiments.runner.model import Score, Selection, Set, median, values
from experiments.solvers import arguments_of, jit_like_solve

LANES, STEPS = 64, 300
CLOSE = 1e-4
"""A run this near the best known value, relative to it, has reached it."""


def tasks():
    """Each problem with the value that counts as reached: the best known, or 1 for Rastrigin."""
    bump = gpso.Problem(
        keane, gpso.Real(0, 10, shape=20), ineq=lambda x: [0.75 - x.prod(), x.sum() - 150]
    )
    cluster = gpso.Problem(lennard_jones, gpso.Real(-2, 2, shape=39))
    return {
        "rastrigin": (gpso.Problem(rotated(rastrigin, 20), gpso.Real(-5, 5, shape=20)), 1.0),
        "keane": (bump, -0.803619 * (1 - CLOSE)),
        "lennard-jones": (cluster, -44.326801 * (1 - CLOSE)),
    }


def in_lanes(problem, steps, **options):
    """A function from a seed to the best value of one run."""

    def search(seed):
        result = gpso.solve(problem, key=seed, iterations=steps, **options)
        return float(result.fun) if result.feasible else np.inf

    return search


def apart(problem, steps):
    """A function from a seed to the best value of `LANES` separate runs."""

    @jit_like_solve
    def best(seed):
        keys = jax.random.split(jax.random.key(seed), LANES)
        results = jax.vmap(lambda key: gpso.solve(problem, key=key, iterations=steps))(keys)
        return jnp.where(results.feasible, results.fun, jnp.inf).min()

    return lambda seed: float(best(seed))


@functools.lru_cache(1)
def _search(name, label, steps):
    problem, _ = tasks()[name]
    if label == "separate-runs":
        return apart(problem, steps)
    return in_lanes(problem, steps, **arguments_of(label))


def measure(task, run):
    value, goal = _search(run.problem, run.solver, run.budget)(run.seed), task[1]
    return {"value": value, "reached": value < goal, "excess": (value - goal) / abs(goal)}


def columns(runs):
    return {"median": f"{median(runs, 'value'):.6g}", "reached": int(values(runs, "reached").sum())}


SETS = {
    "lanes": Set(
        "The value after {budget} steps, and the runs that reach the best known one.",
        tasks,
        measure,
        columns,
        budget=STEPS,
        seeds=10,
        sample=Selection(("rastrigin", "keane"), 3, 60),
        tiny=Selection(("rastrigin",), 1, 2),
        scores=(Score("log10 excess", lambda r: np.log10(max(r["excess"], CLOSE)), False, 0.05),),
        solvers=(f"gpso:lanes={LANES}", "separate-runs"),
        variants=("separate-runs",),
    )
}
