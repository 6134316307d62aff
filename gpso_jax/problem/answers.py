"""The one place where the answers of functions are checked and put in order."""

import math
import numbers
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gpso_jax.problem.layout import LAZY, ByPoint, Layout, ShapeError
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.pytree import float_type, is_traced


class _Values(NamedTuple):
    value: Any
    ineq: Any = None
    eq: Any = None


@jax.tree_util.register_pytree_with_keys_class
class Evaluation(_Values):
    """What `fun` may return when one simulation gives the objective and the constraints.

    The point is feasible if `ineq` ≤ 0 and `eq` = 0, within the problem's tolerance. Each is a
    number, an array, or a list or dict of them. `info` is anything else that the simulation found.
    It is no part of the tuple, so `value, ineq, eq = evaluation` holds.
    """

    info: Any = None

    def __new__(cls, value: Any, ineq: Any = None, eq: Any = None, info: Any = None) -> Self:
        self = tuple.__new__(cls, (value, ineq, eq))
        if info is not None:
            self.info = info
        return self

    def __repr__(self) -> str:
        text = super().__repr__()
        return text if self.info is None else f"{text[:-1]}, info={self.info!r})"

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), "info": self.info, **changes})

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        """As a pytree it includes `info`, which can so leave a jitted function."""
        return list(zip(_KEYS, (*self, self.info), strict=True)), None

    @classmethod
    def tree_unflatten(cls, static: None, children: Any) -> Self:
        """Undo `tree_flatten_with_keys`."""
        return cls(*children)


_KEYS = tuple(map(jax.tree_util.GetAttrKey, (*_Values._fields, "info")))


def info_of(
    returned: Any, row: int | None = None, rows: int = 1, layout: Layout | None = None
) -> Any:
    """The `info` in what `fun` returned. Of a batch, one row of whatever has an entry for each.

    `layout` remembers the parts whose length once differed from the batch's. They are kept whole
    even if a later batch has just their length.
    """
    info = returned.info if isinstance(returned, Evaluation) else None
    if row is None:
        return info
    by_point = {} if layout is None else layout.by_point

    def has_rows(path: Any, node: Any) -> bool:
        length = (len(node),) if isinstance(node, list) else getattr(node, "shape", ())[:1]
        if length and length != (rows,):
            by_point["info", *path] = False
        return bool(length) and by_point.get(("info", *path), True)

    def own(path: Any, node: Any) -> Any:
        # `iloc` is for pandas, whose plain index goes by label.
        return getattr(node, "iloc", node)[row] if has_rows(path, node) else node

    return jax.tree.map_with_path(own, info, is_leaf=has_rows, is_leaf_takes_path=True)


def marked(
    answer: Any, size: int, layout: Layout, function: Any, ask_one: Callable[[], Any]
) -> Any:
    """`Layout.marked` for what one of a problem's functions returned. `info` is left as it is."""

    def parts(returned: Any) -> Any:
        return _Values(*returned) if isinstance(returned, Evaluation) else returned

    found = layout.marked(parts(answer), size, (function,), lambda: parts(ask_one()))
    return answer._replace(**found._asdict()) if isinstance(answer, Evaluation) else found


class NotRealError(ValueError):
    """A simulation gave a complex number. It is a failure at that point, which may be skipped."""


def in_order(xp: Any, answer: Evaluation, batch: tuple[int, ...]) -> Outputs:
    """An answer as float arrays: the value of shape `batch`, constraints with one more axis."""
    value = _numbers(xp, "The objective", answer.value, kinds="biuf")
    if _is_lone_nan(value):  # No point of the batch has a value.
        value = np.full(batch, np.nan)
    if _long_axes(value.shape) != _long_axes(batch):
        hint = " For constraints, use Evaluation(value, ineq, eq); for several objectives, pareto."
        raise ShapeError(
            f"The objective must give one value per point: expected shape {batch}, "
            f"got {value.shape}.{hint if value.size > math.prod(batch) else ''}"
        )
    return Outputs(
        value.reshape(batch),
        columns(xp, "ineq", answer.ineq, batch),
        columns(xp, "eq", answer.eq, batch),
    )


def columns(xp: Any, name: str, answer: Any, batch: tuple[int, ...]) -> Any:
    """Constraints in any containers as one array, with a row for each point of the batch."""
    parts = []

    def is_leaf(node: Any) -> bool:
        # For plain Python, a None among the values is a missing one.
        return xp is np if node is None else isinstance(node, LAZY | ByPoint)

    answer = Layout().marked(answer, batch[0]) if batch else answer
    for leaf in [] if answer is None else jax.tree.leaves(answer, is_leaf=is_leaf):
        if leaf is None:
            parts.append(np.full((*batch, 1), np.nan))
            continue
        if isinstance(leaf, LAZY):
            parts.append(columns(xp, name, list(leaf), batch))
            continue
        array = (_rows if isinstance(leaf, ByPoint) else _numbers)(xp, name, leaf, "iuf")
        if _is_lone_nan(array):
            array = np.full(batch, np.nan)
        elif batch == (1,) and not array.ndim:
            array = array[None]
        if array.shape[: len(batch)] != batch:
            raise ShapeError(
                f"{name} must give one row per point: expected shape ({batch[0]}, …), "
                f"got {array.shape}."
            )
        if array.size:
            parts.append(array.reshape(*batch, -1))
    return xp.concatenate(parts, -1) if parts else np.zeros((*batch, 0), float_type())


def is_missing(value: Any) -> bool:
    """Whether this is None, or what NumPy or pandas write in place of a number."""
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def _is_lone_nan(array: Any) -> bool:
    return isinstance(array, np.ndarray) and not array.ndim and math.isnan(array)


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _rows(xp: Any, name: str, rows: ByPoint, kinds: str) -> Any:
    """An entry for each point as one array. A lone None or NaN stands for a whole row."""
    with suppress(ShapeError):
        return _numbers(xp, name, list(rows), kinds)
    found = [columns(xp if is_traced(row) else np, name, [row], ()) for row in rows]
    width = max(map(len, found))
    for index, row in enumerate(found):
        if len(row) == 1 and _is_lone_nan(row.reshape(())):
            found[index] = np.full(width, np.nan)
        elif len(row) != width:
            raise ShapeError(f"{name} gives {len(row)} values at a point, and {width} at another.")
    return _numbers(xp, name, found, kinds)


def _numbers(xp: Any, name: str, answer: Any, kinds: str) -> Any:
    try:
        if xp is np or not (answer is None or is_traced(answer) or isinstance(answer, jax.Array)):
            array = _plain_numbers(answer)
        else:
            array = None if answer is None else xp.asarray(answer)
    except (TypeError, ValueError):
        array = None
    if xp is np and array is not None and array.dtype.kind == "c":
        if array.imag.all():
            raise NotRealError(
                f"{name} must give real numbers, not {answer!r}. If that marks a point without a "
                'value, on_error="skip" ranks it last.'
            )
        array = np.where(array.imag == 0, array.real, np.nan)
    # Kind "V" is how NumPy sees bfloat16.
    if array is None or array.dtype.kind not in kinds + "V":
        hint = " Write a ≤ b as a - b." if array is not None and array.dtype == bool else ""
        raise ShapeError(f"{name} must give real numbers, not {answer!r}.{hint}")
    if xp is np:
        return array.astype(np.float64)
    with np.errstate(over="ignore"):
        return xp.asarray(array.astype(float_type()))


def _plain_numbers(answer: Any) -> Any:
    """An array with NaN for each missing value, or None if this is not made of numbers."""
    if isinstance(answer, np.ma.MaskedArray):  # `asarray` would give what lies under the mask.
        return np.where(np.ma.getmaskarray(answer), np.nan, answer.data)
    if isinstance(answer, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in answer):
        answer = list(map(_plain_numbers, answer))
    array = np.asarray(answer)
    if array.dtype.kind in "mM" and np.isnat(array).all():
        return np.full(array.shape, np.nan)
    if array.dtype != object:
        return array
    # Fractions, decimals, long integers and missing values.
    values = [math.nan if is_missing(value) else value for value in array.flat]
    if not all(isinstance(value, numbers.Number) for value in values):
        return None
    plain = [value if isinstance(value, complex) else _as_float(value) for value in values]
    return np.array(plain).reshape(array.shape)


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
