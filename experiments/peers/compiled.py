"""Peers for functions in C. Each searches a `Counted` with its own defaults, from a seed."""

import itertools
from functools import partial

import numpy as np

from experiments.problems.compiled import TARGETS


def with_scipy(counted, seed, **stopping):
    """Differential evolution, with its default search and its L-BFGS-B polish."""
    from scipy.optimize import differential_evolution

    box, rng = list(zip(counted.low, counted.high, strict=True)), np.random.default_rng(seed)
    while True:
        differential_evolution(
            lambda x: counted(x[None])[0], box, integrality=counted.integer, rng=rng, **stopping
        )


def with_pymoo(counted, seed):
    from pymoo.algorithms.soo.nonconvex.pso import PSO
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = counted(x)

    low, high = counted.rounding_box()
    minimize(Wrapped(len(low), xl=low, xu=high), PSO(), ("n_eval", counted.budget), seed=seed)


def with_cma(counted, seed):
    """IPOP-CMA-ES: each restart doubles the population."""
    import cma

    (low, high), generator = counted.rounding_box(), np.random.default_rng(seed)
    options = {
        "bounds": [list(low), list(high)],
        "CMA_stds": high - low,
        "integer_variables": np.flatnonzero(counted.integer).tolist(),
        "verbose": -9,
        "signals_filename": "",
    }
    for restart in itertools.count():
        size = (4 + int(3 * np.log(len(low)))) * 2**restart
        start = low + (high - low) * generator.uniform(0.1, 0.9, len(low))
        fresh = {"popsize": size, "seed": int(generator.integers(1, 2**31))}
        search = cma.CMAEvolutionStrategy(start, 0.2, options | fresh)
        while not search.stop():
            points = search.ask()
            search.tell(points, counted(points).tolist())


def with_fcmaes(counted, generator):
    """What each worker of `fcmaes.retry.minimize` does: differential evolution, then CMA-ES."""
    from fcmaes.optimizer import de_cma
    from scipy.optimize import Bounds

    np.random.seed(generator.integers(1, 2**31))  # It divides the budget with NumPy's global state.
    search = de_cma(min(50_000, max(counted.budget - counted.spent, 1000)))
    box, sigma = Bounds(*counted.rounding_box()), [generator.uniform(0.05, 0.1)] * len(counted.low)
    search.minimize(lambda x: counted.quietly([x])[0], box, None, sigma, generator)


def with_minion(name, counted, generator):
    import minionpy

    minionpy.Minimizer(
        lambda points: counted.quietly(points).tolist(),
        list(zip(*counted.rounding_box(), strict=True)),
        algo=name,
        seed=int(generator.integers(1, 2**31)),
        maxevals=max(counted.budget - counted.spent, 1000),
        callback=lambda _: bool(counted.finished),
    ).optimize()


def restarted(search, counted, seed):
    generator = np.random.default_rng(seed)
    while not counted.finished:
        search(counted, generator)


SOLVERS = {
    "cma": with_cma,
    "fcmaes": partial(restarted, with_fcmaes),
    "ARRDE": partial(restarted, partial(with_minion, "ARRDE")),
    "LSRTDE": partial(restarted, partial(with_minion, "LSRTDE")),
    "scipy": with_scipy,
    # By default it stops at a spread of 1% of the value, which COCO's offsets make too soon.
    "scipy-tight": partial(with_scipy, tol=0, atol=TARGETS[-1] / 10),
    "pymoo": with_pymoo,
}
SEEDED_BY_PROBLEM = ("scipy", "scipy-tight", "pymoo")
"""These get other random numbers on each of COCO's problems."""
MODULES = {name: name.partition("-")[0] for name in SOLVERS}
MODULES |= {"ARRDE": "minionpy", "LSRTDE": "minionpy"}
