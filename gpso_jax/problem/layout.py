"""Which lists in a batch's answer have an entry for each point, and which one for each column.

A list of n entries of length n could be either, so it is never guessed. Its meaning comes from an
answer of the same function for a batch of another size.
"""

import copy
from collections.abc import Callable, Iterator, ValuesView
from typing import Any

import jax
import numpy as np

LAZY = Iterator | ValuesView
Path = tuple[Any, ...]


class ShapeError(ValueError):
    """A function's answer has the wrong form. Unlike a failed simulation, it is never skipped."""


class ByPoint(list[Any]):
    """A list with an entry for each point of a batch."""


class ByColumn(list[Any]):
    """A list whose entries each cover the whole batch."""


jax.tree_util.register_pytree_node(ByPoint, lambda v: (list(v), None), lambda _, v: ByPoint(v))
jax.tree_util.register_pytree_node(ByColumn, lambda v: (list(v), None), lambda _, v: ByColumn(v))


class Layout:
    """What the answers of a problem's vectorized functions have shown so far."""

    def __init__(self, by_point: dict[Path, bool] | None = None) -> None:
        self.by_point = {} if by_point is None else by_point
        """For each place in an answer, whether it has an entry for each point."""
        self.repeats = 0
        """How often a function was called again at one point, to settle a square answer."""

    def marked(
        self, node: Any, size: int, path: Path = (), ask_one: Callable[[], Any] | None = None
    ) -> Any:
        """An answer for `size` points, with its lists as `ByPoint` or `ByColumn`.

        `ask_one` gives the same function's answer for one point. It is only called for a square
        list of which nothing is known yet. Without it, such a list is refused.
        """

        def settle() -> None:
            if ask_one is not None:
                self.repeats += 1
                self.marked(ask_one(), 1, path)

        return self._marked(node, size, path, settle)

    def _marked(self, node: Any, size: int, path: Path, settle: Callable[[], None]) -> Any:
        if isinstance(node, ByPoint | ByColumn):
            return node
        node = _listed(node)
        is_list = _is_list(node)
        if is_list and self._is_by_point(node, size, path, settle):
            return ByPoint(node)
        if isinstance(node, dict):  # JAX would sort the keys.
            node = copy.copy(node)
            node.update({k: self._marked(v, size, (*path, k), settle) for k, v in node.items()})
            return node
        if not is_list and jax.tree_util.all_leaves([node]):
            return node
        entries, structure = jax.tree.flatten(node, is_leaf=lambda entry: entry is not node)
        entries = node if is_list else entries
        entries = [self._marked(v, size, (*path, i), settle) for i, v in enumerate(entries)]
        return ByColumn(entries) if is_list else jax.tree.unflatten(structure, entries)

    def _is_by_point(self, node: Any, size: int, path: Path, settle: Callable[[], None]) -> bool:
        as_points, as_columns = len(node) == size, all(_covers(entry, size) for entry in node)
        if all(map(_is_gap, node)):  # A failed call shows nothing of the layout.
            return as_points and self.by_point.get(path, True)
        if as_points != as_columns:
            self.by_point[path] = as_points
        if not (as_points and as_columns) or size == 1:  # For one point both readings agree.
            return as_points
        if path not in self.by_point:
            settle()
        if path not in self.by_point:
            raise ShapeError(
                f"A list of {size} entries of length {size}, for {size} points, could have an "
                "entry for each point or for each column. Give one array with a row for each "
                "point: np.stack(rows), or np.stack(columns, axis=1)."
            )
        return self.by_point[path]


def _is_list(node: Any) -> bool:
    return isinstance(node, list | tuple) and not hasattr(node, "_fields")


def _listed(node: Any) -> Any:
    """A list for an iterator or a dict's values, and likewise for the entries of a list."""
    if isinstance(node, LAZY) or _is_list(node):
        return [list(entry) if isinstance(entry, LAZY) else entry for entry in node]
    return node


def _is_gap(node: Any) -> bool:
    """Whether this is a lone None or NaN, which stands for a whole row or a whole column."""
    return node is None or node is np.ma.masked or (isinstance(node, float) and np.isnan(node))


def _covers(node: Any, size: int) -> bool:
    """Whether this could be one or more columns for `size` points."""
    if _is_gap(node) or (_is_list(node) and len(node) == size):
        return True
    if jax.tree_util.all_leaves([node]):
        return getattr(node, "shape", ())[:1] == (size,)
    entries = jax.tree.leaves(node, is_leaf=lambda entry: entry is not node)
    return all(_covers(entry, size) for entry in entries)
