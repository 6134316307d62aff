"""The programs that are compiled, each a function of a key, with their recorded launches."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

import gpso_jax as gpso

STEPS = 97
"""The steps of every program, the one on the starting points included."""
RUNS, LANES, POPULATION = 50, 64, 40


class Workload(NamedTuple):
    """A program, and the launches in one of its steps: in 32 bits, with JAX 0.10.2."""

    program: Callable
    t4: int
    a100: int | None = None
    """Only the main workloads have this count, and only they are compiled for the TPU."""


def rastrigin(x):
    return jnp.sum(10 + x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def rugged(size):
    return gpso.Problem(rastrigin, gpso.Real(-5, 5, shape=size))


def swept(*algorithms):
    """A sweep is given no device, so that it has to take its form from the target."""
    return lambda key: (
        gpso.sweep(rugged(100), list(algorithms), key=key, runs=RUNS, iterations=STEPS - 1).fun
    )


def solved(problem, algorithm=None, lanes=LANES):
    return lambda key: (
        gpso.solve(problem(), algorithm, key=key, iterations=STEPS - 1, lanes=lanes).fun
    )


def noisy():
    def fun(x, key):
        return rastrigin(x) + jax.random.normal(key)

    return gpso.Problem(fun, gpso.Real(-5, 5, shape=20), stochastic=True)


def front(key):
    def objectives(x):
        return [x @ x, rastrigin(x - 1)]

    return gpso.pareto(objectives, gpso.Real(-5, 5, shape=10), key=key, iterations=STEPS - 1).fun


def evosax_runs(name, size, runs, key):
    """The best values of separate runs of one of evosax's strategies."""
    from evosax import algorithms

    strategy = getattr(algorithms, name)(POPULATION, jnp.zeros(size))
    settings, evaluate = strategy.default_params, jax.vmap(rastrigin)

    def generation(state, key):
        points, state = strategy.ask(key, state, settings)
        return strategy.tell(key, points, evaluate(points), state, settings)[0], None

    def run(key):
        swarm = jax.random.uniform(key, (POPULATION, size), float, -5, 5)
        start = (swarm, evaluate(swarm)) if name == "PSO" else (jnp.ones(size),)
        first = strategy.init(key, *start, settings)
        return jax.lax.scan(generation, first, jax.random.split(key, STEPS))[0].best_fitness

    return jax.vmap(run)(jax.random.split(key, runs))


_PAPER = gpso.GPSO(), gpso.PSOT7(), gpso.PSOT8(), gpso.BBPSO(), gpso.BBPSOGJ()
WORKLOADS = {
    "paper": Workload(swept(*_PAPER), 14, 12),
    "pso": Workload(swept(gpso.PSO(per_particle=True)), 7),
    "gpso": Workload(swept(gpso.GPSO()), 7),
    "de": Workload(swept(gpso.DE()), 5),
    "shade": Workload(swept(gpso.SHADE()), 10),
    "es": Workload(swept(gpso.ES()), 10),
    "cmaes": Workload(solved(partial(rugged, 20), gpso.CMAES()), 39),
    "default": Workload(solved(partial(rugged, 20)), 105, 107),
    "constrained": Workload(solved(partial(gpso.suites.example, "3")), 276, 230),
    "stochastic": Workload(solved(noisy, lanes=1), 39),
    "surrogate": Workload(solved(partial(gpso.suites.example, "3*"), gpso.Surrogate(), 1), 2979),
    "pareto": Workload(front, 332, 334),
}
PEERS = {
    "evosax-pso": Workload(partial(evosax_runs, "PSO", 100, RUNS), 8),
    "evosax-cmaes": Workload(partial(evosax_runs, "CMA_ES", 20, LANES), 38),
}
