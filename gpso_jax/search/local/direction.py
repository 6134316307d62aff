"""The quasi-Newton direction under bounds and a few constraints, in time linear in the variables.

It is the SQP step for an inverse Hessian H. The multipliers come from the dual program, which has
only as many variables as there are constraints, and both sets of active constraints are guessed
and corrected a fixed number of times.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.backend.linear import diagonal, dot, factorize, finite
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.curvature import Pairs
from gpso_jax.search.local.slopes import Linear


def direction(
    iterate: Linear, pairs: Pairs, multipliers: jax.Array, box: Box, equality: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """The step, in the box's units, and the constraints' new multipliers λ."""
    x, values, slopes = iterate
    below, above = (box.low - x) / box.unit, (box.high - x) / box.unit
    at_low, at_high = below > -settings.AT_BOUND, above < settings.AT_BOUND
    gradient = slopes[0] + dot(multipliers, slopes[1:])
    steepest = abs(jnp.where(box.integer, 0, gradient)).max()
    gamma = settings.FIRST_RADIUS / jnp.where(steepest > 0, steepest, 1)

    def correct(carry: Any, _: None) -> tuple[Any, None]:
        held, shift = carry[:2]
        free = jnp.where(held[None], 0, slopes)
        bent = jnp.where(held[None], 0, pairs.times(free, gamma))
        step, found = shift - bent[0], multipliers
        if len(equality):
            found = _dual(dot(free[1:], bent[1:].T), values[1:] + dot(slopes[1:], step), equality)
            step -= dot(found, bent[1:])
        # Without constraints, the line search's projection takes care of a bound that is far off.
        low = (step < below) & (at_low | bool(len(equality)))
        high = (step > above) & (at_high | bool(len(equality)))
        shift = jnp.where(low, below, jnp.where(high, above, shift))
        return (held | low | high, shift, step, found), None

    held = box.integer | at_low & (gradient > 0) | at_high & (gradient < 0)
    shift = jnp.where(held & ~box.integer, jnp.where(gradient > 0, below, above), 0)
    passes = settings.ACTIVE_SET_PASSES[bool(len(equality))]
    (_, _, step, multipliers), _ = lax.scan(
        correct, (held, shift, shift, multipliers), length=passes
    )
    return finite(step), finite(multipliers)


def _dual(matrix: jax.Array, residual: jax.Array, equality: np.ndarray) -> jax.Array:
    """The λ that minimises ½ λᵀMλ − λ·residual, with λ ≥ 0 for the inequalities."""
    scale = finite(lax.rsqrt(matrix.ravel()[:: len(matrix) + 1]))
    matrix, residual = scale[:, None] * matrix * scale[None], scale * residual
    ridge = float(np.finfo(matrix.dtype).eps) ** 0.5  # Rows may depend on each other.

    def correct(found: jax.Array, _: None) -> tuple[jax.Array, None]:
        active = equality | (found + residual - dot(matrix, found) > 0)
        system = jnp.where(active[:, None] & active[None], matrix, 0)
        solve = factorize(system + diagonal(jnp.where(active, ridge, jnp.ones_like(found))))
        return solve(jnp.where(active, residual, 0)), None

    found = lax.scan(correct, jnp.zeros_like(residual), length=settings.ACTIVE_SET_PASSES[1])[0]
    return scale * jnp.where(equality | (found > 0), found, 0)
