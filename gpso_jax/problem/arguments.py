"""A function's extra arguments, sorted into data and constants."""

from typing import Any

import jax
import numpy as np

from gpso_jax.problem.order import Order, in_written_order, order_of
from gpso_jax.problem.pytree import Opaque, is_numeric, pytree, static


@pytree
class Arguments:
    """`args` as a pytree. New data reuses a compiled program, and new constants do not."""

    data: tuple[Any, ...]
    """The leaves, with None for the constants."""
    constants: tuple[Opaque | None, ...] = static()
    structure: Any = static()
    order: Order | None = static()

    @classmethod
    def of(cls, args: tuple[Any, ...]) -> "Arguments":
        """Sort the leaves of `args`, as they are now."""
        try:
            (leaves, structure), order = jax.tree.flatten(args), order_of(args)
        except (TypeError, ValueError, RecursionError):  # Keys that cannot be sorted, or a cycle.
            leaves, structure = jax.tree.flatten(args, is_leaf=lambda node: node is not args)
            order = None
        pairs = [(leaf, is_numeric(leaf) and not is_too_wide(leaf)) for leaf in leaves]
        arguments = cls(
            data=tuple(_anew(leaf) if is_data else None for leaf, is_data in pairs),
            constants=tuple(None if is_data else Opaque(leaf) for leaf, is_data in pairs),
            structure=structure,
            order=order,
        )
        # Not a field, so it lasts until JAX rebuilds the tree. A host function then gets the very
        # lists and dicts that were given, which it may use as a log or a cache.
        vars(arguments)["given"] = args
        return arguments

    @property
    def values(self) -> tuple[Any, ...]:
        """The arguments as the user gave them."""
        if "given" in vars(self):
            return vars(self)["given"]
        pairs = zip(self.data, self.constants, strict=True)
        leaves = [datum if constant is None else constant.value for datum, constant in pairs]
        return in_written_order(jax.tree.unflatten(self.structure, leaves), self.order)

    def current(self) -> "Arguments":
        """These arguments with whatever has since been put in their lists and dicts."""
        return Arguments.of(self.values) if vars(self).get("given") else self


def _anew(leaf: Any) -> Any:
    # JAX may remember an array by its identity, and so miss that it was changed in place.
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def is_too_wide(leaf: Any) -> bool:
    """Whether whole numbers would wrap around if JAX took them, in its current precision."""
    if isinstance(leaf, int):
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(np.int64))
        return not limits.min <= leaf <= limits.max
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iu":
        return False
    narrow = jax.dtypes.canonicalize_dtype(leaf.dtype)
    return narrow != leaf.dtype and bool((leaf.astype(narrow) != leaf).any())
