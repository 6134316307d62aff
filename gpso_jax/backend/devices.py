"""Spreading work over devices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "gpso"


def mesh_of(devices: Sequence[Any] | None) -> Mesh:
    """One axis over the given devices, or over all that JAX sees."""
    chosen = jax.devices() if devices is None else devices
    if not (
        isinstance(chosen, Sequence)
        and chosen
        and all(isinstance(device, jax.Device) for device in chosen)
    ):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices lists a device more than once: {devices!r}.")
    return Mesh(np.array(chosen), (_AXIS,))


def sharded(function: Callable[[Any, Any], Any], mesh: Mesh) -> Callable[[Any, Any], Any]:
    """`function(common, rows)`, with each device taking an equal share of the rows."""
    if list(mesh.devices.flat) == jax.devices()[:1]:
        return function
    split = PartitionSpec(_AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )


def _replicated(mesh: Mesh) -> NamedSharding:
    """The placement of an array that every device holds whole."""
    return NamedSharding(mesh, PartitionSpec())


def split_among(function: Callable[..., Any], mesh: Mesh, split: Any) -> Callable[..., Any]:
    """`function(common, tree)`, which gives a new `tree`, on each device.

    `split` is a prefix of the tree that is True where each device has only its share of the rows.
    """
    specs = jax.tree.map(_spec, split)
    inputs = (PartitionSpec(), specs)
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=specs, check_vma=False)


def from_all_devices(tree: Any) -> Any:
    """Inside `split_among`, the rows of every device. The leaves are floats, sent as one."""
    leaves, structure = jax.tree.flatten(tree)
    columns = [leaf.reshape(len(leaf), -1) for leaf in leaves]
    rows = jax.lax.all_gather(jnp.concatenate(columns, 1), _AXIS, tiled=True)
    parts = jnp.split(rows, np.cumsum([part.shape[1] for part in columns])[:-1], 1)
    shaped = (part.reshape(-1, *leaf.shape[1:]) for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


def placed(tree: Any, mesh: Mesh, split: Any) -> Any:
    """Arrays that every process has, on the mesh: whole, or as `split_among` takes them."""

    def place(shared: bool, leaf: np.ndarray) -> jax.Array:
        # `device_put` would compare the processes' copies, and a NaN differs from itself.
        sharding = NamedSharding(mesh, _spec(shared))
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return jax.tree.map(
        lambda shared, part: jax.tree.map(partial(place, shared), part), split, jax.device_get(tree)
    )


def _spec(split: bool) -> PartitionSpec:
    return PartitionSpec(_AXIS) if split else PartitionSpec()


def agreed(mesh: Mesh | None, *numbers: int) -> Sequence[int]:
    """The first process's numbers, so that all processes decide alike whatever their clocks say."""
    if mesh is None or not mesh.is_multi_process:
        return numbers
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return broadcast_one_to_all(np.array(numbers, np.int32)).tolist()


def gathered(tree: Any) -> Any:
    """Sharded arrays as whole NumPy arrays, on every process."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    if all(array.is_fully_addressable or array.is_fully_replicated for array in arrays):
        return jax.device_get(tree)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(tree, tiled=True)


def dealt_out(
    function: Callable[..., Any], common: Any, arrays: tuple[jax.Array, ...], mesh: Mesh
) -> Any:
    """`function(common, *arrays)` across devices, each row once, however they divide."""
    count, devices = len(arrays[0]), mesh.size
    each, extra = divmod(count, devices)
    if devices == 1:
        return function(common, *arrays)

    def evaluate(common: Any, shares: list[jax.Array]) -> Any:
        parts = [function(common, *(share[0, :each] for share in shares))] if each else []
        if extra:
            rest = [share[0, each:] for share in shares]
            shapes = jax.eval_shape(function, common, *rest)
            last = jax.lax.cond(
                jax.lax.axis_index(_AXIS) < extra,
                lambda: function(common, *rest),
                lambda: jax.tree.map(jnp.zeros_like, shapes),
            )
            parts.append(last)
        return jax.tree.map(lambda *rows: jnp.concatenate(rows)[None], *parts)

    # Deal the rows out like cards, so that the devices that get one more come first.
    padded = [jnp.pad(array, ((0, -count % devices), (0, 0))) for array in arrays]
    hands = [rows.reshape(-1, devices, rows.shape[1]).swapaxes(0, 1) for rows in padded]
    hands = jax.lax.with_sharding_constraint(hands, _replicated(mesh))
    answer = sharded(evaluate, mesh)(common, hands)
    answer = jax.lax.with_sharding_constraint(answer, _replicated(mesh))
    return jax.tree.map(
        lambda part: part.swapaxes(0, 1).reshape(len(padded[0]), *part.shape[2:])[:count], answer
    )
