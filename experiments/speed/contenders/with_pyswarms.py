"""pyswarms' global-best PSO, with a vectorised objective, clipping to the box and no output."""

import numpy as np
from pyswarms.single import GlobalBestPSO

from experiments.speed.work import INERTIA, PULL


def prepare(work):
    high, options = np.full(work.dimensions, work.bound), {"w": INERTIA, "c1": PULL, "c2": PULL}

    def search(centre):
        swarm = GlobalBestPSO(
            work.population, work.dimensions, options, (-high, high), bh_strategy="nearest"
        )
        # It counts the starting points as an iteration.
        return swarm.optimize(work.penalised, work.iterations + 1, verbose=False, centre=centre)[0]

    def run(seed):
        np.random.seed(seed)
        return [search(centre) for centre in work.centres()]

    return run
