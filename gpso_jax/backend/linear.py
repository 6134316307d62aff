"""Small dense linear algebra."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.backend.branching import by_back_end

_LIBRARY_FROM = 13
"""From this many rows on, a matrix is factorized by LAPACK or its like on every back end."""
_LARGEST_FUSED_PRODUCT = 2**16
"""Up to this many multiplications, an accelerator computes a matrix product as a sum. XLA fuses
that with the work around it, where a library call needs kernels to prepare its operands."""


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` in full precision, which accelerators do not use by default."""
    product = partial(jnp.matmul, a, b, precision=lax.Precision.HIGHEST)
    if a.ndim == b.ndim == 2 and a.size * b.shape[1] <= _LARGEST_FUSED_PRODUCT:
        return by_back_end(product, partial(_summed_product, a, b))
    return product()


def _summed_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`, with its axes in the order for which XLA transposes least."""
    if 0 < len(a) <= 2:
        return jnp.stack([(b.T * row[None]).sum(1) for row in a])
    return (b.T[:, :, None] * a.T[None]).sum(1).T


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

    inverse = by_back_end(lambda: _by_elimination(matrix), lambda: _by_bordering(matrix))
    return lambda b: dot(dot(inverse, b), inverse)


def _by_elimination(matrix: jax.Array) -> jax.Array:
    """The inverse of the Cholesky factor, which eliminating [A | I] leaves on the right."""
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(k: jax.Array, both: jax.Array) -> jax.Array:
        row = lax.dynamic_index_in_dim(both, k, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(both, k, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        root = lax.rsqrt(pivot)
        below = jnp.where(index[:, None] > k, both - column * (root * root) * row, both)
        return jnp.where(index[:, None] == k, row * root, below)

    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.scan(lambda both, k: (eliminate(k, both), None), both, index)[0][:, size:]


def _by_bordering(matrix: jax.Array) -> jax.Array:
    """The same in one library call: it is a block of the factor of [[A, I], [I, huge·I]]."""
    size, huge = len(matrix), np.finfo(np.float32).max ** 0.9
    border = np.kron([[0, 1], [1, huge]], np.eye(size)).astype(matrix.dtype)
    bordered = (jnp.pad(matrix, (0, size)) + border).T  # The library reads by columns.
    return lax.linalg.cholesky(bordered, symmetrize_input=False)[size:, :size].T


def finite(array: jax.Array) -> jax.Array:
    """`array` with 0 for NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)
