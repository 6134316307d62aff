"""Tasks written in JAX. Each run is one compiled program, whose compilation is not timed."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from experiments.hard.cartpole import swing_up
from experiments.hard.solvers import arguments_of, parse
from gpso_jax.backend.compiling import OLDER_EMITTERS, options_of

PEERS = ("CMA_ES", "Sep_CMA_ES", "SNES", "Open_ES")
_PEER_POPULATION, _JUDGES = 64, 256


class Task(NamedTuple):
    """A function over the box from −`bound` to `bound`."""

    function: Any
    size: int
    bound: float
    evaluations: int
    population: int | None = None
    stochastic: bool = False
    """The function takes a key, and the value is its mean over keys that no solver has seen."""
    confined: bool = False
    """evosax knows no bounds. Where there are better points outside the box, it is clipped."""

    def run(self, label, seed):
        program, key = _compiled(self, label), jax.random.key(seed)
        began = time.process_time()
        value, evaluations = jax.device_get(program(key))
        seconds, memory = time.process_time() - began, program.memory_analysis()
        found = {"value": float(value), "evaluations": int(evaluations), "cpu_seconds": seconds}
        return found | {"bytes": memory.temp_size_in_bytes}

    def judged(self, x):
        keys = jax.random.split(jax.random.key(999), _JUDGES)
        return jax.vmap(self.function, (None, 0))(x, keys).mean()


@functools.lru_cache(1)
def _compiled(task, label):
    name, options = parse(label)
    if name in PEERS:
        run = jax.jit(functools.partial(_with_evosax, task, name, **options))
    else:  # With the option that `solve` compiles its own loop with.
        arguments = {"population": task.population} | arguments_of(label)
        ours = functools.partial(_with_ours, task, arguments)
        run = jax.jit(ours, compiler_options=options_of(OLDER_EMITTERS))
    return run.lower(jax.random.key(0)).compile()


def _with_ours(task, arguments, key):
    space = gpso.Real(-task.bound, task.bound, shape=task.size)
    problem = gpso.Problem(task.function, space, **{"stochastic": True} if task.stochastic else {})
    result = gpso.solve(problem, key=key, max_evaluations=task.evaluations, **arguments)
    return task.judged(result.x) if task.stochastic else result.fun, result.nfev


def _with_evosax(task, name, key, population=None):
    """From the middle of the box, with a deviation of a quarter of it."""
    import optax
    from evosax import algorithms

    population, options = population or task.population or _PEER_POPULATION, {}
    if name == "Open_ES":  # Its defaults, SGD at 0.001 and a deviation of 1, are placeholders.
        options = {"optimizer": optax.adam(0.03), "std_schedule": optax.constant_schedule(0.1)}
    with jax.ensure_compile_time_eval():
        strategy = getattr(algorithms, name)(population, jnp.zeros(task.size), **options)
        params = strategy.default_params

    def point(z):
        return task.bound / 2 * (z.clip(-2, 2) if task.confined else z)

    def generation(state, key):
        ask, noise, tell = jax.random.split(key, 3)
        asked, state = strategy.ask(ask, state, params)
        shared = (noise,) if task.stochastic else ()
        values = jax.vmap(lambda z: task.function(point(z), *shared))(asked)
        return strategy.tell(tell, asked, values, state, params)[0], None

    steps, state = task.evaluations // population, strategy.init(key, jnp.zeros(task.size), params)
    state = jax.lax.scan(generation, state, jax.random.split(key, steps))[0]
    value = task.judged(point(state.mean)) if task.stochastic else state.best_fitness
    return value, steps * population


def rastrigin(z):
    return (z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z)).sum()


def ellipsoid(z):
    return z**2 @ np.logspace(0, 6, len(z))


def rotated(function, size):
    """`function` turned, and moved to a random point."""
    generator = np.random.default_rng(size)
    rotation = np.linalg.qr(generator.normal(size=(size, size)))[0]
    centre = generator.uniform(-4, 4, size)
    return lambda x: function((x - centre) @ rotation)


def cartpoles():
    return {
        f"{start}{size}": Task(cost, size, 2, 30_000, stochastic=start == "random", confined=True)
        for cost, size in map(swing_up, [(16,), (20, 20)])
        for start in ("fixed", "random")
    }


def ellipsoids():
    return {f"n{n}": Task(rotated(ellipsoid, n), n, 5, 200_000) for n in (128, 200)}


def speeds():
    return {
        f"n{n}": Task(lambda x: rastrigin(x - 1.5), n, 5, 40_000, _PEER_POPULATION)
        for n in (10, 100)
    }


def sizes():
    return {f"n{n}": Task(lambda x: ellipsoid(x - 1.5), n, 5, 50_000) for n in (1_000, 10_000)}
