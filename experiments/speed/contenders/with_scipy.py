"""SciPy's differential evolution, vectorised, with no polish and no early stop."""

import numpy as np
from scipy.optimize import differential_evolution


def prepare(work):
    def search(centre, rng):
        return differential_evolution(
            lambda columns: work.penalised(columns.T, centre),
            [(-work.bound, work.bound)] * work.dimensions,
            init=rng.uniform(-work.bound, work.bound, (work.population, work.dimensions)),
            maxiter=work.iterations,
            tol=0,
            atol=-1,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        ).fun

    def run(seed):
        rng = np.random.default_rng(seed)
        return [search(centre, rng) for centre in work.centres()]

    return run
