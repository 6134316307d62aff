"""Sines and cosines as polynomials, which XLA vectorizes; on a CPU its own call libm one by one.

Angles are in turns, so reducing them is exact. The error is a few units in the last place.
"""

import math

import jax
import jax.numpy as jnp


def _quarter_sine(turns: jax.Array) -> jax.Array:
    """sin(2π·turns) for |turns| ≤ 1/4, by a Taylor series cut where its terms fall below 1 ulp."""
    square, total = turns * turns, jnp.zeros_like(turns)
    for k in reversed(range(11 if turns.dtype.itemsize == 8 else 7)):
        total = total * square + (-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1)
    return turns * total


def sine(turns: jax.Array) -> jax.Array:
    """sin(2π·turns)."""
    rest = turns - jnp.round(turns)
    return _quarter_sine(jnp.where(abs(rest) > 0.25, jnp.copysign(0.5, rest) - rest, rest))


def versine(turns: jax.Array) -> jax.Array:
    """1 − cos(2π·turns), without cancellation near whole turns."""
    return 2 * _quarter_sine((turns - jnp.round(turns)) / 2) ** 2
