"""The order in which a tree's dicts were written. JAX sorts their keys whenever it rebuilds one."""

from typing import Any, NamedTuple

import jax

from gpso_jax.problem.layout import ByColumn, ByPoint


class Order(NamedTuple):
    """The order of one node and of its children. None stands for the order that JAX gives."""

    keys: tuple[Any, ...] | None
    children: tuple["Order | None", ...]


def order_of(tree: Any) -> Order | None:
    """What `in_written_order` needs to undo JAX's sorting of this tree."""
    if isinstance(tree, int | float | str) or jax.tree_util.all_leaves([tree]):
        return None
    children, node = _one_level(tree)
    keys = tuple(tree) if isinstance(tree, dict) else None
    if keys is not None and keys == tuple(jax.tree.unflatten(node, children)):
        keys = None
    orders = tuple(None if child is tree else order_of(child) for child in children)
    return Order(keys, orders) if keys or any(orders) else None


def in_written_order(tree: Any, order: Order | None) -> Any:
    """A tree of the same structure as the one that `order` was taken from, in its order."""
    if order is None:
        return tree
    children, node = _one_level(tree)
    rebuilt = jax.tree.unflatten(node, map(in_written_order, children, order.children))
    for key in order.keys or ():
        rebuilt[key] = rebuilt.pop(key)
    return rebuilt


def as_lists(tree: Any) -> Any:
    """Nested lists and dicts with each dict's values as a list, in the order written."""
    if isinstance(tree, dict):
        return ByColumn(map(as_lists, tree.values()))
    if type(tree) in (list, tuple, ByPoint, ByColumn):
        return type(tree)(map(as_lists, tree))
    return tree


def _one_level(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
