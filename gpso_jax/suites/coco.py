"""The 24 noiseless functions of COCO's bbob suite, from the JAX port `bbobax`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.problem.variables import Real

BBOB = tuple(range(1, 25))


def bbob(number: int, dimensions: int = 10, instance: int = 1) -> Problem:
    """One of `BBOB`, over the box from −5 to 5. Its optimum is 0, so a value is an error.

    An instance has its own shift and rotations. They are `problem.args`, so the instances of one
    function share a compiled program. They are not those that COCO draws for the same number.
    """
    if count_of("number", number) not in BBOB:
        raise ValueError(f"bbob has the functions 1 to {len(BBOB)}, not {number!r}.")
    number, instance = int(number), count_of("instance", instance)
    dimensions = count_of("dimensions", dimensions, least=2)
    function, sample = _ported(number, dimensions)
    with jax.ensure_compile_time_eval():
        key = jax.random.key(len(BBOB) * instance + number, impl="threefry2x32")
        drawn = jax.device_get(sample(key))
    name, space = f"bbob-f{number}-i{instance}", Real(-5, 5, shape=(dimensions,))
    return Problem(function, space, args=(drawn,), name=name, optimum=0.0)


@cache
def _ported(number: int, dimensions: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The function of a point and an instance, and what draws an instance from a key."""
    try:
        from bbobax import BBOB_PROBLEMS
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("suites.bbob needs bbobax: pip install bbobax") from error
    ported = list(BBOB_PROBLEMS.values())[number - 1](num_dims=dimensions)

    def function(x: jax.Array, instance: Any) -> jax.Array:
        key = jax.random.wrap_key_data(instance.key, impl="threefry2x32")
        with jax.default_matmul_precision("highest"):
            return ported.evaluate(key, x, instance.replace(key=key)).fitness

    @jax.jit
    def sample(key: jax.Array) -> Any:
        instance = ported.sample(key)
        return instance.replace(key=jax.random.key_data(instance.key))

    return function, sample
