"""How often the true mean at `x` lies within two standard errors of `fun`, in vmapped runs.

python -m experiments.coverage
"""

import jax
import jax.numpy as jnp

import gpso_jax as gpso
from experiments.tables import show

RUNS, EVALUATIONS = 400, 3000
NOISES = ("normal", "exponential", "lognormal")


def bowl(x, key, kind):
    normal = jax.random.normal(key)
    noises = [normal, jax.random.exponential(key) - 1, jnp.exp(normal) - jnp.exp(0.5)]
    return ((x - 1) ** 2).sum() + jnp.stack(noises)[kind]


def covered(key, kind):
    problem = gpso.Problem(bowl, gpso.Real(-5, 5, shape=2), args=kind, stochastic=True)
    result = gpso.solve(problem, key=key, max_evaluations=EVALUATIONS)
    return abs(result.fun - ((result.x - 1) ** 2).sum()) <= 2 * result.error


def main():
    runs = jax.jit(jax.vmap(covered, (0, None)))
    rows = [
        {"noise": name, "% covered": 100 * float(runs(jnp.arange(RUNS), kind).mean())}
        for kind, name in enumerate(NOISES)
    ]
    show("Coverage", rows, f"{RUNS} runs of {EVALUATIONS:,} evaluations each.")


if __name__ == "__main__":
    main()
