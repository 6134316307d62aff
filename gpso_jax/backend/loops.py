"""The loop over a run's steps, whose state is many small arrays.

XLA copies an array of a loop's state whenever it cannot order the kernel that writes it after all
that read it. On a GPU each copy is a launch, so there the small arrays travel side by side.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.backend.branching import by_back_end

T = TypeVar("T")
_MOST_JOINED = 2**18
"""The smallest arrays are joined, up to this many numbers: a GPU copies those in about the time of
a launch."""


def scan(step: Callable[[T], tuple[T, Any]], first: T, length: int) -> tuple[T, Any]:
    """The state after `length` steps, and what each step gave beside its state."""
    traced = jax.jit(step)  # Both forms share one trace.

    def loop(pack: Any, unpack: Any) -> tuple[T, Any]:
        def packed_step(packed: Any, _: None) -> tuple[Any, Any]:
            state, output = traced(unpack(packed))
            return pack(state), output

        last, outputs = lax.scan(packed_step, pack(first), length=length)
        return unpack(last), outputs

    return by_back_end(lambda: loop(_same, _same), lambda: loop(*_packing(first)))


def while_loop(going: Callable[[T], jax.Array], step: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`. A GPU waits for the host after each of its steps."""
    traced = jax.jit(step)

    def loop(pack: Any, unpack: Any) -> T:
        def packed_step(packed: Any) -> Any:
            return pack(traced(unpack(packed)))

        return unpack(lax.while_loop(lambda p: going(unpack(p)), packed_step, pack(first)))

    return by_back_end(lambda: loop(_same, _same), lambda: loop(*_packing(first)))


def _same(tree: T) -> T:
    return tree


def _packing(example: T) -> tuple[Callable[[T], Any], Callable[[Any], T]]:
    """A function that joins the small arrays of such a tree by type, and its inverse."""
    leaves, structure = jax.tree.flatten(example)
    groups: dict[np.dtype, list[int]] = {}
    sizes = np.array([leaf.size for leaf in leaves])
    for index, leaf in enumerate(leaves):
        if sizes[sizes <= leaf.size].sum() <= _MOST_JOINED and isinstance(leaf.dtype, np.dtype):
            word = leaf.dtype in (bool, np.uint32)
            groups.setdefault(np.dtype(np.int32) if word else leaf.dtype, []).append(index)
    joined = {index for group in groups.values() for index in group}

    def pack(tree: T) -> Any:
        parts = jax.tree.leaves(tree)
        rows = [jnp.concatenate([parts[i].ravel().astype(t) for i in g]) for t, g in groups.items()]
        return rows, [None if index in joined else part for index, part in enumerate(parts)]

    def unpack(packed: Any) -> T:
        parts = list(packed[1])
        for row, group in zip(packed[0], groups.values(), strict=True):
            ends = sizes[group].cumsum()
            for index, part in zip(group, jnp.split(row, ends[:-1]), strict=True):
                parts[index] = part.reshape(leaves[index].shape).astype(leaves[index].dtype)
        return jax.tree.unflatten(structure, parts)

    return pack, unpack
