"""Small dense linear algebra."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

_LIBRARY_FROM = 13
"""Below this size a plain loop beats a call into LAPACK, and batches far better under `vmap`."""


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` in full precision, which accelerators do not use by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def diagonal(vector: jax.Array) -> jax.Array:
    """The matrix with `vector` on its diagonal."""
    return jnp.where(jnp.eye(len(vector), dtype=bool), vector[None], 0)


def factorize(matrix: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """A function that solves `matrix @ x = b`, for a positive definite matrix."""
    size = len(matrix)
    if size >= _LIBRARY_FROM:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)

        def solve(b: jax.Array) -> jax.Array:
            y = lax.linalg.triangular_solve(root, b[:, None], left_side=True, lower=True)
            x = lax.linalg.triangular_solve(root, y, left_side=True, lower=True, transpose_a=True)
            return x[:, 0]

        return solve

    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(k: jax.Array, both: jax.Array) -> jax.Array:
        row = lax.dynamic_index_in_dim(both, k, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(both, k, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        root = lax.rsqrt(pivot)
        below = jnp.where(index[:, None] > k, both - column * (root * root) * row, both)
        return jnp.where(index[:, None] == k, row * root, below)

    # Eliminating [A | I] leaves the inverse of the Cholesky factor on the right.
    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    inverse = lax.scan(lambda both, k: (eliminate(k, both), None), both, index)[0][:, size:]
    return lambda b: dot(dot(inverse, b), inverse)


def finite(array: jax.Array) -> jax.Array:
    """`array` with 0 for NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)
