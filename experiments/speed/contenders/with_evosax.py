"""evosax: jitted, scanned over iterations and mapped over runs."""

import jax
import numpy as np
from evosax import algorithms

from experiments.speed.contenders.batching import over_runs
from experiments.speed.work import INERTIA, PULL


def prepare(work, devices=1, algorithm="PSO", history=False):
    solver = getattr(algorithms, algorithm)(work.population, np.zeros(work.dimensions))
    params = solver.default_params
    if algorithm == "PSO":
        params = params.replace(inertia_coeff=INERTIA, cognitive_coeff=PULL, social_coeff=PULL)

    def search(key, centre):
        def step(state, key):
            points, state = solver.ask(key, state, params)
            # These draw nothing in `tell`, so the key need not be split.
            state = solver.tell(key, points, work.penalised(points, centre), state, params)[0]
            return state, state.best_fitness if history else None

        keys = jax.random.split(key, work.iterations + 1)
        shape = (work.population, work.dimensions)
        points = jax.random.uniform(keys[0], shape, minval=-work.bound, maxval=work.bound)
        if algorithm in algorithms.population_based_algorithms:
            state = solver.init(keys[0], points, work.penalised(points, centre), params)
        else:
            state = solver.init(keys[0], np.zeros(work.dimensions), params)
        state, bests = jax.lax.scan(step, state, keys[1:])
        return bests if history else state.best_fitness

    return over_runs(search, work, devices)
