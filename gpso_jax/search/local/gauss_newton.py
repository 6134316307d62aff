"""Gauss-Newton steps onto constraints, with slopes that Broyden's rule keeps up to date."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import dot, factorize, finite

_RIDGE = 100
"""The least damping, in rounding errors of the trace of the normal equations."""


def violated(
    slopes: jax.Array, values: jax.Array, equality: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """The linearised equalities and violated inequalities, scaled to slopes of length 1.

    The other rows are 0, as is one whose value is not finite.
    """
    active = (equality | (values > 0)) & jnp.isfinite(values)
    weights = jnp.where(active, finite(1 / jnp.sqrt((slopes**2).sum(1))), 0)
    return weights[:, None] * slopes, finite(weights * values)


def step(rows: jax.Array, residuals: jax.Array, damping: Any = 0) -> jax.Array:
    """The shortest step that brings `residuals + rows @ step` to 0, or as near as it can."""
    return -_least_squares(rows, residuals[:, None], damping)[:, 0]


def broyden(slopes: jax.Array, moves: jax.Array, changes: jax.Array) -> jax.Array:
    """The slopes after the least change that makes each row of `moves` give that of `changes`."""
    return slopes + _least_squares(moves, changes - dot(moves, slopes.T), 0).T


def _least_squares(matrix: jax.Array, right: jax.Array, damping: Any) -> jax.Array:
    """The X that minimises |matrix·X − right|² + damping·|X|², with 0 where it is not finite."""
    wide = len(matrix) < matrix.shape[1]
    gram = dot(matrix, matrix.T) if wide else dot(matrix.T, matrix)
    # Rows shorter than √ε show mostly rounding, and are damped.
    damping += jnp.finfo(matrix.dtype).eps * (1 + _RIDGE * (matrix**2).sum())
    solve = jax.vmap(factorize(gram + damping * jnp.eye(len(gram), dtype=gram.dtype)), 1, 1)
    return finite(dot(matrix.T, solve(right)) if wide else solve(dot(matrix.T, right)))
