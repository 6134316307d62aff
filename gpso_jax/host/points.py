"""Points and seeds as a host function receives them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpso_jax.problem.space import Space

_SEED_MASK = 2**31 - 1


def host_point(space: Space, vectors: np.ndarray) -> Any:
    """One vector, or a batch of them, as Python numbers, labels and 64-bit arrays."""
    leaves = space.structure.flatten_up_to(space.unflatten(np.array(vectors, np.float64)))
    return space.point(
        leaf.item() if slot.labels is None and not leaf.ndim else leaf
        for slot, leaf in zip(space.slots, leaves, strict=True)
    )


def each_host_point(space: Space, vectors: np.ndarray) -> Iterator[Any]:
    """`host_point` of each row, with the work on arrays done once for all."""
    if any(slot.labels is not None for slot in space.slots):
        return (host_point(space, vector) for vector in vectors)
    leaves = space.structure.flatten_up_to(space.unflatten(np.array(vectors, np.float64)))
    columns = [leaf.tolist() if leaf.ndim == 1 else np.array(leaf) for leaf in leaves]
    if space.structure.num_nodes == 1:
        return iter(columns[0])
    return map(space.point, zip(*columns, strict=True))


def seeds_of(keys: Any) -> list[int]:
    """The seeds that a host function gets for the words of keys. Any library takes 31 bits.

    Each operation here can be undone, so the keys of a run give distinct seeds.
    """
    stream, seeds = np.asarray(keys).astype(np.int64).T & _SEED_MASK
    for multiplier in (0x7FEB352D, 0x446CA68B):
        seeds = ((seeds ^ (seeds >> 15)) * multiplier + stream) & _SEED_MASK
    return (seeds ^ (seeds >> 15)).tolist()
