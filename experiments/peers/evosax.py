"""evosax's strategies, for functions in JAX."""

import jax
import jax.numpy as jnp

MODULES = dict.fromkeys(("CMA_ES", "Sep_CMA_ES", "SNES", "Open_ES"), "evosax")
POPULATION = 64


def search(task, name, evaluations, key, population=None):
    """From the middle of the box, with a deviation of a quarter of it. Gives the value and the
    number of evaluations."""
    import optax
    from evosax import algorithms

    population, options = population or task.population or POPULATION, {}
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

    steps, state = evaluations // population, strategy.init(key, jnp.zeros(task.size), params)
    state = jax.lax.scan(generation, state, jax.random.split(key, steps))[0]
    value = task.judged(point(state.mean)) if task.stochastic else state.best_fitness
    return value, steps * population
