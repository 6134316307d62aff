"""evosax's PSO: jitted, scanned over iterations and mapped over runs."""

import jax
import numpy as np
from evosax.algorithms import PSO

from experiments.speed.contenders.batching import over_runs
from experiments.speed.work import INERTIA, PULL


def prepare(work):
    swarm = PSO(population_size=work.population, solution=np.zeros(work.dimensions))
    params = swarm.default_params.replace(
        inertia_coeff=INERTIA, cognitive_coeff=PULL, social_coeff=PULL
    )

    def search(key, centre):
        def step(state, key):
            points, state = swarm.ask(key, state, params)
            # Its PSO draws nothing in `tell`, so the key need not be split.
            return swarm.tell(key, points, work.penalised(points, centre), state, params)[0], None

        keys = jax.random.split(key, work.iterations + 1)
        shape = (work.population, work.dimensions)
        points = jax.random.uniform(keys[0], shape, minval=-work.bound, maxval=work.bound)
        state = swarm.init(keys[0], points, work.penalised(points, centre), params)
        return jax.lax.scan(step, state, keys[1:])[0].best_fitness

    return over_runs(search, work)
