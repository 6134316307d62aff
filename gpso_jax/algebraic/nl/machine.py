"""Running a `Program` in JAX: one loop, with one branch per operator that the model uses."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gpso_jax.algebraic.nl.operators import ARITY, apply
from gpso_jax.algebraic.nl.program import POLYNOMIAL, SLOTS, Program
from gpso_jax.problem.pytree import take

_STEEPEST = 1e12
"""What stands for an infinite derivative, such as that of a square root at zero."""


@jax.jit
def run(vectors: jax.Array, program: Program) -> jax.Array:
    """The outputs [point, output] for the inputs [point, variable]."""
    blocks, _, width = program.rows.shape
    inputs = vectors.T.astype(program.weights.dtype)
    zero = jnp.zeros((), inputs.dtype)
    table = lax.pad(inputs, zero, [(0, 1 + blocks * width, 0), (0, 0, 0)])
    branches = [_branch(operator) for operator in program.operators]

    def block(step: jax.Array, table: jax.Array) -> jax.Array:
        arrays = program.codes, program.rows, program.weights, program.offsets
        code, rows, weights, offsets = take(arrays, step)
        slots = weights[..., None] * _take(table, rows) + offsets[..., None]
        values = lax.switch(code, branches, slots)
        first = len(inputs) + 1 + step * width
        return lax.dynamic_update_slice_in_dim(
            table, values, first, axis=0, allow_negative_indices=False
        )

    if blocks:
        table = lax.fori_loop(0, blocks, block, table)
    return _take(table, program.outputs).T


def _take(table: jax.Array, rows: jax.Array) -> jax.Array:
    """`table[rows]`, without the handling of negative and stray indices."""
    numbers = lax.GatherDimensionNumbers((rows.ndim,), (0,), (0,))
    sizes = (1, table.shape[1])
    return lax.gather(table, rows[..., None], numbers, sizes, mode="promise_in_bounds")


@cache
def _branch(operator: str) -> Callable[[jax.Array], jax.Array]:
    arity = SLOTS if operator == POLYNOMIAL else ARITY[operator]

    def plain(*operands: jax.Array) -> jax.Array:
        if operator == POLYNOMIAL:
            return sum(operands[2:], operands[0] * operands[1])
        return apply(jnp, operator, *operands).astype(operands[0].dtype)

    guarded = jax.custom_jvp(plain)

    @guarded.defjvp
    def derivative(operands: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        # All rows share one table. Zero times an undefined slope would be NaN, and would spread
        # from one row, or from the branch that an `if` did not take, into every gradient.
        total = jnp.zeros_like(operands[0])
        for index, tangent in enumerate(tangents):
            slope = _slope(plain, operands, index)
            total += jnp.nan_to_num(slope, posinf=_STEEPEST, neginf=-_STEEPEST) * tangent
        return guarded(*operands), total

    return lambda slots: guarded(*(lax.index_in_dim(slots, i, 0, False) for i in range(arity)))


def _slope(function: Callable[..., jax.Array], operands: Any, index: int) -> jax.Array:
    """The derivative of an elementwise function with respect to one operand."""

    def of_one(operand: jax.Array) -> jax.Array:
        return function(*operands[:index], operand, *operands[index + 1 :])

    return jax.jvp(of_one, (operands[index],), (jnp.ones_like(operands[index]),))[1]
