"""The map between what algorithms search and what functions receive.

A point has three forms:

- its *position*, a float vector in the box `low`…`high`, on which algorithms move freely;
- its *vector*, with integers rounded, logarithms undone and each `Choice` as an index;
- the user's pytree.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem import bounds
from gpso_jax.problem.bounds import INTEGER, LOG, Block, Slot
from gpso_jax.problem.order import Order, in_written_order, order_of
from gpso_jax.problem.pytree import float_type, is_traced, pytree, static


@pytree
class Model:
    """What an algebraic model adds to a flat space: variables that follow from the others."""

    template: Any
    """A full vector that holds the fixed variables."""
    lower: Any
    upper: Any
    """The bounds that the model states, which a starting point must respect."""
    start: Any
    args: Any
    free: tuple[int, ...] = static()
    complete: Callable[..., jax.Array] | None = static()


@pytree
class Space:
    """A problem's variables, flattened. Bounds are data; kinds and shapes are static."""

    low: Any
    high: Any
    """The box of positions. An integer's is half a unit wider, so its ends are as likely."""
    lower: Any
    upper: Any
    """The bounds of vectors."""
    tables: tuple[Any, ...]
    structure: Any = static()
    slots: tuple[Slot, ...] = static()
    kinds: bytes = static()
    focus: tuple[Any, Any] | None = None
    """Where to draw starting positions, if the box is too wide for that."""
    model: Model | None = None
    strict: bool = static(default=False)
    """Whether a position may lie outside the box, by rounding from a higher precision."""
    order: Order | None = static(default=None)
    """That of the dicts as they were written. A vector holds their entries by sorted key."""

    @classmethod
    def of(cls, space: Any, integrality: Any = None, host: bool = False) -> "Space":
        """Flatten a pytree of variables, or SciPy's bounds."""
        if isinstance(space, Space):
            return space
        if bounds.is_scipy_form(space):
            return cls._join([bounds.vector_block(space, integrality)], jax.tree.structure(0))
        if integrality is not None:
            raise ValueError("integrality= goes with a list of bounds; here, use Integer.")
        leaves, structure = jax.tree.flatten_with_path(space)
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
        blocks = [
            bounds.variable_block(repr(name) if name else "x", variable, host)
            for name, (_, variable) in zip(names, leaves, strict=True)
        ]
        return replace(cls._join(blocks, structure), order=order_of(space))

    @classmethod
    def for_model(
        cls,
        low: np.ndarray,
        high: np.ndarray,
        integer: np.ndarray,
        *,
        search: tuple[np.ndarray, np.ndarray],
        focus: tuple[np.ndarray, np.ndarray],
        start: np.ndarray | None = None,
        free: np.ndarray | None = None,
        complete: Callable[..., jax.Array] | None = None,
        complete_args: Any = (),
    ) -> "Space":
        """A flat space with stated bounds `low` and `high`, which may be infinite.

        Only the variables `free` are searched, within `search`, starting within `focus`. The others
        hold their lower search bound until `complete(vectors, *complete_args)` fills them in.
        """
        dtype = float_type()
        free = np.arange(len(low)) if free is None else np.asarray(free, int)
        pairs = np.stack(search, axis=1)[free]
        block = bounds.vector_block(pairs, integer[free])
        if not len(free):  # Nothing to search: one fixed coordinate that no variable reads.
            block = bounds.vector_block([(0, 0)], None)
        space = cls._join([block], jax.tree.structure(0))
        half = 0.5 * integer[free]
        wanted = (focus[0][free] - half, focus[1][free] + half) if len(free) else (0, 0)
        inner_low, inner_high = (np.clip(b, space.low, space.high).astype(dtype) for b in wanted)
        model = Model(
            template=np.asarray(search[0], dtype),
            lower=np.asarray(low, dtype),
            upper=np.asarray(high, dtype),
            start=None if start is None else np.asarray(start, dtype),
            args=complete_args,
            free=tuple(map(int, free)),
            complete=complete,
        )
        changes = {"slots": (Slot("x", (len(low),)),), "focus": (inner_low, inner_high)}
        return cls(**{**vars(space), **changes, "model": model})

    @classmethod
    def _join(cls, blocks: list[Block], structure: Any) -> "Space":
        if not sum(block.kinds.size for block in blocks):
            raise ValueError("The space has no variables.")
        xp: Any = jnp if is_traced([(block.lower, block.upper) for block in blocks]) else np
        kinds = np.concatenate([block.kinds for block in blocks])
        lower = xp.concatenate([block.lower for block in blocks])
        upper = xp.concatenate([block.upper for block in blocks])
        half = (0.5 * (kinds == INTEGER)).astype(lower.dtype)
        return cls(
            low=_warp(xp, kinds, lower) - half,
            high=_warp(xp, kinds, upper) + half,
            lower=lower,
            upper=upper,
            tables=tuple(block.table for block in blocks),
            structure=structure,
            slots=tuple(block.slot for block in blocks),
            kinds=kinds.tobytes(),
        )

    @property
    def size(self) -> int:
        """The number of searched coordinates."""
        return len(self.kinds)

    @property
    def vector_size(self) -> int:
        """The length of a vector."""
        return sum(math.prod(slot.shape) for slot in self.slots)

    @property
    def integer(self) -> np.ndarray:
        """Which coordinates take whole values."""
        return np.frombuffer(self.kinds, np.uint8) == INTEGER

    @property
    def start_box(self) -> tuple[Any, Any]:
        """The box that starting positions are drawn from."""
        return (self.low, self.high) if self.focus is None else self.focus

    def encode(self, vectors: Any) -> Any:
        """The positions of vectors."""
        xp: Any = jnp if is_traced((vectors, self)) else np
        if self.model is not None:
            vectors = vectors[..., np.array(self.model.free or (0,))]
        inside = xp.clip(vectors, self.lower, self.upper)
        return xp.clip(_warp(xp, np.frombuffer(self.kinds, np.uint8), inside), self.low, self.high)

    def decode(self, positions: jax.Array) -> jax.Array:
        """The vectors of a batch of positions."""
        log, vectors = np.frombuffer(self.kinds, np.uint8) == LOG, positions
        if log.any():
            vectors = jnp.where(log[None], jnp.exp(jnp.where(log[None], vectors, 0)), vectors)
        if self.integer.any():
            whole = jnp.round(vectors)
            vectors = jnp.where(self.integer[None], jnp.where(whole == 0, 0, whole), vectors)
        if any(self.kinds) or self.strict:
            # Not `clip`, whose derivative on a bound is one half.
            vectors = jnp.where(vectors > self.upper[None], self.upper[None], vectors)
            vectors = jnp.where(vectors >= self.lower[None], vectors, self.lower[None])
        if self.model is None:
            return vectors
        model, count = self.model, len(positions)
        if model.free != tuple(range(self.vector_size)):
            free, source = np.zeros(self.vector_size, bool), np.zeros(self.vector_size, np.int32)
            free[list(model.free)], source[list(model.free)] = True, range(len(model.free))
            fixed = jnp.broadcast_to(model.template, (count, self.vector_size))
            vectors = jnp.where(free[None], vectors[:, source], fixed)
        return vectors if model.complete is None else model.complete(vectors, *model.args)

    def unflatten(self, vectors: Any) -> Any:
        """The user's pytree for vectors with any leading axes.

        NumPy in gives NumPy out. JAX arrays cannot hold labels, and keep their index instead.
        """
        xp: Any = np if isinstance(vectors, np.ndarray) else jnp
        leaves, start = [], 0
        for slot, table in zip(self.slots, self.tables, strict=True):
            stop = start + math.prod(slot.shape)
            leaf = vectors[..., start:stop].reshape(vectors.shape[:-1] + slot.shape)
            if slot.whole:
                leaf = leaf.astype(f"int{8 * vectors.dtype.itemsize}")
            if slot.stepped:
                leaf = xp.asarray(bounds.at_steps(xp, table, leaf))
            elif slot.labels is not None and xp is np and (table is None or not leaf.ndim):
                leaf = _label_array(slot)[leaf]
            elif table is not None:
                leaf = xp.asarray(table)[leaf]
            leaves.append(leaf)
            start = stop
        return self.point(leaves)

    def point(self, leaves: Any) -> Any:
        """The user's pytree with these leaves."""
        return in_written_order(jax.tree.unflatten(self.structure, leaves), self.order)

    def names(self) -> list[str]:
        """The name of each entry of a vector."""
        return [
            f"{slot.name}{list(index) or ''}"
            for slot in self.slots
            for index in np.ndindex(slot.shape)
        ]

    def describe(self) -> str:
        """The names, shapes and kinds of the variables, without their bounds."""
        kinds = "".join("rli"[kind] for kind in self.kinds)
        return " ".join(f"{slot.name}{list(slot.shape)}" for slot in self.slots) + f" {kinds}"


def _warp(xp: Any, kinds: np.ndarray, vectors: Any) -> Any:
    log = np.broadcast_to(kinds == LOG, vectors.shape)
    return xp.where(log, xp.log(xp.where(log, vectors, 1)), vectors) if log.any() else vectors


def _label_array(slot: Slot) -> np.ndarray:
    labels = [label.value for label in slot.labels or ()]
    array = np.empty(len(labels), object)
    for index, label in enumerate(labels):
        array[index] = label
    return array
