"""Branches and early exits, which only a CPU takes.

A GPU waits for the host at every `cond`, and at every turn of a loop of unknown length. There both
sides are computed and every turn is made, to the same result.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")
ACCELERATOR_FORM = os.environ.get("GPSO_ACCELERATOR_FORM", "0") not in ("", "0")
"""Whether a CPU runs the accelerator's form too, so that this can be tested without one."""
_LARGE_ROW = 1000
"""From this many numbers in a row, skipping work saves a CPU more than batching does."""


def by_back_end(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """One of two forms of a computation, chosen when the program is lowered."""
    if ACCELERATOR_FORM:
        return accelerator()
    return lax.platform_dependent(cpu=cpu, default=accelerator)


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`, else `otherwise`."""
    traced = jax.jit(compute)  # Both forms share one trace.
    return by_back_end(
        lambda: lax.cond(condition, traced, lambda: otherwise),
        lambda: _select(condition, traced(), otherwise),
    )


def repeat(
    improve: Callable[[T], T], unfinished: Callable[[T], jax.Array], first: T, most: int
) -> T:
    """Apply `improve` while its result is `unfinished`, but at most `most` times."""
    traced = jax.jit(improve)

    def early_exit() -> T:
        return lax.while_loop(
            lambda carry: unfinished(carry[0]) & (carry[1] < most),
            lambda carry: (traced(carry[0]), carry[1] + 1),
            (first, jnp.int32(0)),
        )[0]

    def every_turn() -> T:
        return lax.fori_loop(
            0, most, lambda _, now: _select(unfinished(now), traced(now), now), first
        )

    return by_back_end(early_exit, every_turn)


def mapped(function: Callable[..., T], *trees: Any) -> T:
    """`vmap(function)(*trees)`. A CPU takes large rows in turn, so that each keeps its branches."""
    leaves, traced = jax.tree.leaves(trees), jax.jit(function)
    if len(leaves[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda x: x[0], trees)))
    if sum(leaf.size for leaf in leaves) < _LARGE_ROW * len(leaves[0]):
        return jax.vmap(traced)(*trees)
    return by_back_end(
        lambda: lax.map(lambda row: traced(*row), trees), lambda: jax.vmap(traced)(*trees)
    )


def with_row(array: jax.Array, index: jax.Array, row: jax.Array, on: jax.Array) -> jax.Array:
    """`array`, with `row` at `index` if `on`. A CPU writes in place, and an accelerator selects."""

    def in_place() -> jax.Array:
        old = lax.dynamic_index_in_dim(array, index, allow_negative_indices=False)
        return lax.dynamic_update_index_in_dim(array, jnp.where(on, row[None], old), index, 0)

    chosen = (lax.broadcasted_iota(index.dtype, array.shape, 0) == index) & on
    return by_back_end(in_place, lambda: jnp.where(chosen, row[None], array))


def materialize_bools(tree: T) -> T:
    """The same values, with each truth value computed in a kernel of its own.

    XLA would copy a long chain of logic into every kernel that uses it, and compile each copy. It
    drops barriers before that, but it never copies a square root.
    """
    return jax.tree.map(
        lambda leaf: lax.sqrt(leaf.astype(jnp.float32)) > 0 if leaf.dtype == bool else leaf, tree
    )


def _select(condition: jax.Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
