"""Small tools for the frozen pytrees that the package is made of."""

import dataclasses
from functools import partial
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")

USE_64_BITS = 'turn on 64 bits with jax.config.update("jax_enable_x64", True)'


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that is part of the tree's structure, and so of the compiled program."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class Opaque:
    """Any object as static data: compared by value if it can be hashed, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __reduce__(self) -> tuple[Any, ...]:
        return Opaque, (self.value,)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Opaque) and self._key == other._key
        except (TypeError, ValueError):  # Its `==` compares arrays.
            return False

    def __repr__(self) -> str:
        return repr(self.value)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or the like."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf can enter a compiled program as data."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def float_type() -> np.dtype:
    """The float type of JAX's current precision setting."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def where(condition: Any, yes: T, no: T) -> T:
    """Choose between two pytrees; `condition` spans the leading axes of every leaf."""

    def choose(a: Any, b: Any) -> jax.Array:
        extra = jnp.ndim(a) - jnp.ndim(condition)
        shaped = jnp.reshape(condition, jnp.shape(condition) + (1,) * extra)
        return jnp.where(shaped, a, b)

    return jax.tree.map(choose, yes, no)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf. A traced number must not be negative."""
    if isinstance(index, jax.core.Tracer) and not index.ndim:
        row = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda leaf: row(leaf, index), tree)
    return jax.tree.map(lambda leaf: leaf[index], tree)
