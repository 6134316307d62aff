"""How often the true mean at `x` lies within two standard errors of `fun`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from experiments.runner.model import Score, Selection, Set, values
from experiments.solvers import arguments_of

NOISES = ("normal", "exponential", "lognormal")
RUNS_PER_SEED = 100


def bowl(x, key, kind):
    normal = jax.random.normal(key)
    noises = [normal, jax.random.exponential(key) - 1, jnp.exp(normal) - jnp.exp(0.5)]
    return ((x - 1) ** 2).sum() + jnp.stack(noises)[kind]


@functools.cache
def _compiled(label, evaluations):
    def search(key, kind):
        problem = gpso.Problem(bowl, gpso.Real(-5, 5, shape=2), args=kind, stochastic=True)
        result = gpso.solve(problem, key=key, max_evaluations=evaluations, **arguments_of(label))
        true_mean = ((result.x - 1) ** 2).sum()
        return abs(result.fun - true_mean) <= 2 * result.error, true_mean

    return jax.jit(jax.vmap(search, (0, None)))


def measure(kind, run):
    keys = RUNS_PER_SEED * run.seed + jnp.arange(RUNS_PER_SEED)
    covered, true_means = jax.device_get(_compiled(run.solver, run.budget)(keys, kind))
    return {"covered": 100 * covered.mean(), "error": np.median(true_means)}


SETS = {
    "coverage": Set(
        "The share (%) of runs of {budget:,} evaluations whose true mean is within two standard "
        f"errors of `fun`. A seed stands for {RUNS_PER_SEED} runs.",
        lambda: {name: kind for kind, name in enumerate(NOISES)},
        measure,
        lambda runs: {"covered": values(runs, "covered").mean()},
        budget=3_000,
        seeds=4,
        sample=Selection(seeds=4),
        tiny=Selection(("normal",), 1, 300),
        scores=(
            Score("covered (%)", lambda run: run["covered"], True, 0.1),
            Score("log10 error", lambda run: np.log10(max(run["error"], 1e-8)), False, 0.05),
        ),
    )
}
