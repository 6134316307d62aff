"""Pytrees as JSON and named arrays, so that they can be read without the code that made them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def pack(tree: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Add the leaves to `arrays`, and describe the structure. Classes become dicts of fields."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        leaf = np.asarray(tree)
        # Labels are kept as text, and types that NumPy cannot store, like bfloat16, are widened.
        arrays[name] = leaf.astype({"O": str, "V": np.float32}.get(leaf.dtype.kind, leaf.dtype))
        return name
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [pack(t, f"{name}.{i}", arrays) for i, t in enumerate(tree)]}
    items = enumerate(tree.items() if isinstance(tree, Mapping) else _fields(tree))
    return {"dict": [[_key(key), pack(t, f"{name}.{i}", arrays)] for i, (key, t) in items]}


def unpack(layout: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Undo `pack`."""
    if layout is None or isinstance(layout, str):
        return None if layout is None else arrays[layout]
    ((kind, children),) = layout.items()
    if kind == "dict":
        return {_hashable(key): unpack(child, arrays) for key, child in children}
    return {"list": list, "tuple": tuple}[kind](unpack(child, arrays) for child in children)


def _fields(node: Any) -> list[tuple[Any, Any]]:
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return [(jax.tree_util.keystr(path, simple=True), child) for path, child in children]


def _key(key: Any) -> Any:
    if isinstance(key, tuple):
        return list(map(_key, key))
    key = key.item() if isinstance(key, np.generic) else key
    return key if key is None or isinstance(key, str | int | float) else str(key)


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
