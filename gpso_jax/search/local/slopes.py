"""Slopes of the objective and the constraints, from probes that never leave the space.

A real variable is probed a small step away. An integer is probed at the next whole value, and the
line through the two stands in for the function between them. So integers can be relaxed although
no function ever sees a fraction, and exactly so where they enter linearly.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import dot, finite
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.problem import Problem
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box


class Linear(NamedTuple):
    """The cost and the constraints near a point. Row 0 is the cost."""

    x: jax.Array
    values: jax.Array
    slopes: jax.Array
    """Per `unit` of each coordinate, with shape (rows, coordinates)."""


def differentiated(problem: Problem, box: Box, x: jax.Array, place: Any) -> Linear:
    """The exact model at `x`; `place` turns points of the box into whole positions."""
    space, inside = problem.space, x
    if space.model is not None:  # An algebraic model has values between its integers too.
        space = replace(space, kinds=bytes(space.size))
    else:  # Roots and logarithms have infinite slopes on a bound, so stay a hair inside.
        hair = jnp.where(box.integer, 0, jnp.minimum(box.small_step(x), box.high - box.low) / 64)
        inside = jnp.clip(x, box.low + hair, box.high - hair)

    def values(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = evaluate_traced(problem, space.decode(place(x[None]))).table(problem.maximize)[0]
        return row, row

    # Forward mode takes memory in the square of the variables, which only a block can afford.
    modes: list[Any] = [jax.jacfwd, jax.jacrev]
    first, second = modes[::-1] if len(x) > settings.CONSTRAINED_BLOCK else modes
    try:
        jacobian, row = first(values, has_aux=True)(inside)
    except (TypeError, ValueError):  # A `custom_vjp` or a `while_loop` has only one mode.
        jacobian, row = second(values, has_aux=True)(inside)
    return Linear(inside, row, finite(jacobian * box.unit[None]))


def extended(box: Box, x: jax.Array, values: jax.Array, slopes: jax.Array) -> Linear:
    """The model at `x`, from the values at the nearest whole point."""
    if isinstance(box.integer, np.ndarray) and not box.integer.any():
        return Linear(x, values, slopes)
    return Linear(x, values + dot(slopes, (x - box.whole(x)) / box.unit), slopes)
