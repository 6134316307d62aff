"""Rosenbrock's function in plain Python, a point at a time, with each library's defaults."""

from scipy.optimize import differential_evolution, rosen

import gpso_jax as gpso


def prepare(work, library):
    bounds = [(-5, 5)] * work.dimensions
    generations = max(work.evaluations // (15 * work.dimensions) - 1, 1)

    def run(seed):
        if library == "scipy":
            limits = {"maxiter": generations, "tol": 0, "polish": False}
            result = differential_evolution(rosen, bounds, rng=seed, **limits)
        else:
            limits = {"max_evaluations": work.evaluations}
            result = gpso.minimize(rosen, bounds, host=True, key=seed, **limits)
        run.share = result.nfev / work.evaluations
        return [float(result.fun)]

    return run
