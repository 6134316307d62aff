"""From the user's points, such as `x0`, to checked vectors."""

import math
import numbers
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.bounds import Slot, at_steps, epsilon_of
from gpso_jax.problem.pytree import is_numeric, is_traced
from gpso_jax.problem.space import Space


def starting_vectors(space: Space, x0: Any) -> Any:
    """The vectors of `x0`, in rows, or None if there is no starting point.

    `x0` is one point, a list of points, or a point whose leaves have one more leading axis.
    """
    if x0 is None:
        if space.model is None or space.model.start is None:
            return None
        return space.model.start[None]
    if hasattr(x0, "to_dict") and isinstance(space.point(space.slots), dict):
        x0 = {name: np.asarray(x0[name])[()] for name in x0.keys()}  # noqa: SIM118 (pandas)
    try:
        vectors = flatten(space, x0)
    except ValueError as error:
        if not isinstance(x0, list | tuple) or not x0:
            raise ValueError(f"x0: {error}") from None
        try:
            rows = [flatten(space, point) for point in x0]
        except ValueError as second:
            raise ValueError(f"x0 as one point: {error} As a list of points: {second}") from None
        vectors = (jnp if is_traced(rows) else np).concatenate(rows)
    if is_traced((vectors, space)):
        return vectors.astype(space.low.dtype)
    return _inside(space, vectors)


def flatten(space: Space, point: Any) -> Any:
    """The vectors, in rows, of one point or of a batch of points."""
    try:
        leaves = space.structure.flatten_up_to(point)
    except (ValueError, TypeError):
        names = ", ".join(slot.name for slot in space.slots)
        raise ValueError(f"its structure differs from that of the space ({names}).") from None
    xp: Any = jnp if is_traced((point, space.tables, space.upper)) else np
    columns: list[Any] = []
    for slot, table, leaf in zip(space.slots, space.tables, leaves, strict=True):
        given = leaf if slot.labels is None else _label_index(slot, leaf)
        try:
            array = xp.asarray(given, float)
        except (TypeError, ValueError):
            raise ValueError(f"variable {slot.name} is not an array of numbers.") from None
        single = array.shape == slot.shape
        if not single and not (array.ndim and len(array) and array.shape[1:] == slot.shape):
            raise ValueError(
                f"variable {slot.name} has shape {array.shape}; expected {slot.shape}."
            )
        if slot.stepped:
            first = sum(column.shape[1] for column in columns)
            most = space.upper[first : first + math.prod(slot.shape)].reshape(slot.shape)
            array = _step_numbers(xp, slot, table, most, leaf)
        elif table is not None and slot.labels is None:
            index = abs(array[..., None] - xp.asarray(table, float)).argmin(-1)
            if xp is np and not _is_near(np.asarray(table, float), index, array):
                raise ValueError(f"variable {slot.name} is {leaf}, which is not one of {table}.")
            array = index.astype(float)
        columns.append(array.reshape(1 if single else len(array), math.prod(slot.shape)))
    if len({len(column) for column in columns}) > 1:
        raise ValueError("its variables have shapes for different numbers of points.")
    return xp.concatenate(columns, axis=1)


def _step_numbers(xp: Any, slot: Slot, table: Any, most: Any, leaf: Any) -> Any:
    """How many steps above its lower bound each value lies, from 0 to `most`."""
    values, rows = xp.asarray(leaf, float), xp.asarray(table, float)
    low, step, scale, _ = (xp.broadcast_to(row, values.shape) for row in rows)
    steps = xp.round((values * scale - low) / step)
    if xp is not np:
        return steps
    steps = steps.clip(0, most)
    rounding = 2 * epsilon_of(table, leaf) * (abs(values) + abs(low / scale))
    rounding = np.where(np.isfinite(values), rounding, 0)
    if not (abs(at_steps(np, rows, steps) - values) <= step / scale / 1e3 + rounding).all():
        raise ValueError(f"variable {slot.name} is {leaf}, which is not one of its steps.")
    return steps


def _is_near(values: np.ndarray, index: Any, given: Any) -> bool:
    """Whether numbers are those of a `Choice` but for rounding, as 0.3 is 3 × 0.1."""
    gap = np.diff(np.unique(values)).min(initial=abs(values).max())
    return np.allclose(values[index], given, rtol=2e-7, atol=1e-9 * gap)


def _label_index(slot: Slot, leaf: Any) -> Any:
    labels = [label.value for label in slot.labels or ()]
    if isinstance(leaf, jax.Array) and not any(label is leaf for label in labels):
        leaf = np.asarray(leaf)[()]
        if leaf.dtype.kind == "i" and not any(map(is_numeric, labels)):
            return leaf  # A result from inside `jit` holds a label's index.
    found = [index for index, label in enumerate(labels) if _is_same(label, leaf)]
    if found:  # 1, 1.0 and True are equal, and may all be labels.
        return min(found, key=lambda i: (labels[i] is not leaf, type(labels[i]) is not type(leaf)))
    if isinstance(leaf, list) or (isinstance(leaf, np.ndarray) and leaf.ndim):
        return [_label_index(slot, item) for item in leaf]
    if all(isinstance(value, numbers.Real) for value in (leaf, *labels)):
        values = np.array(labels, float)
        nearest = abs(values - float(leaf)).argmin()
        if _is_near(values, nearest, float(leaf)):
            return nearest
    raise ValueError(f"variable {slot.name} is {leaf!r}, which is not one of {labels}.")


def _is_same(label: Any, given: Any) -> bool:
    """Whether an object is a label or a copy of it. Either may be an array, or hold some."""
    if label is given:
        return True
    with suppress(TypeError, ValueError):
        if isinstance(equal := label == given, bool | np.bool_):
            return bool(equal)
    with suppress(TypeError, ValueError):  # Their structures differ.
        return jax.tree.all(jax.tree.map(np.array_equal, label, given))
    return False


def _inside(space: Space, given: np.ndarray) -> np.ndarray:
    box = space if space.model is None else space.model
    lower, upper = np.asarray(box.lower), np.asarray(box.upper)
    # Allow for the rounding of the bounds, or of the point, to 32 bits.
    with np.errstate(over="ignore"):
        rounded = (lower.dtype == np.float32) | (given.astype(np.float32) == given)
    slack = np.where(rounded, np.finfo(np.float32).eps * abs(given), 0)
    slack = np.where(space.model is None and space.integer, 0, slack)
    outside = ~((lower - slack <= given) & (given <= upper + slack) & np.isfinite(given))
    if space.model is not None and space.model.complete is not None:
        # A variable that is computed from the others may miss its bounds in an answer too.
        outside &= np.isin(np.arange(len(lower)), space.model.free)
    fractional = (given != np.round(given)) & (space.model is None and space.integer)
    for bad, cause in ((outside, "outside its bounds"), (fractional, "not an integer in")):
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"x0: variable {space.names()[column]} is {given[row, column]}, which is {cause} "
                f"[{lower[column]}, {upper[column]}]."
            )
    return np.clip(given.astype(lower.dtype), lower, upper)
