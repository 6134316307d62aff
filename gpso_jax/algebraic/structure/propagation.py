"""Bounds that follow from other bounds, for all rows at once.

With the integers fixed, a big-M row becomes a bound, and a unit that is not built drops out.
"""

from typing import NamedTuple

import numpy as np

from gpso_jax.algebraic.structure.functions import FUNCTIONS
from gpso_jax.algebraic.structure.lifted import PRODUCT, Affine, Lifted, entries

_ROUNDS = 12
_CLASH = 1e-6
"""Bounds that cross by less than this, relative to their size above 1, have only been rounded."""
_SAME = 1e-11
"""Bounds as close as this fix their variable."""
_GAIN = 0.02
"""A bound is moved only by at least this share of its range, since small gains need never end."""
_HUGE = 1e12
"""A bound beyond this counts as none."""


class Box(NamedTuple):
    """Lower and upper bounds."""

    low: np.ndarray
    high: np.ndarray


def range_of(affine: Affine, box: Box) -> Box:
    """The least and greatest value of each form."""
    matrix, rows = affine.matrix, entries(affine.matrix)
    ends = matrix.data * box.low[matrix.indices], matrix.data * box.high[matrix.indices]
    low, high = (np.bincount(rows, pick(*ends), matrix.shape[0]) for pick in (np.fmin, np.fmax))
    return Box(low + affine.offset, high + affine.offset)


def with_terms(model: Lifted, box: Box) -> Box:
    """The bounds of all columns, from those of the variables and any that the terms have."""
    missing = np.full(model.size + len(model.exponents) - len(box.low), np.inf)
    box = Box(np.concatenate([box.low, -missing]), np.concatenate([box.high, missing]))
    for level in model.levels:
        first, second = np.reshape(range_of(level.arguments, box), (2, 2, -1)).swapaxes(0, 1)
        corners = np.where((first[:, None] == 0) | (second == 0), 0, first[:, None] * second)
        found = np.array([corners.min((0, 1)), corners.max((0, 1))])
        for kind, own in level.kinds:
            if kind != PRODUCT:
                found[:, own] = _image(kind, first[:, own], model.exponents[level.terms][own])
        low, high = (side[model.size :][level.terms] for side in box)
        low[:] = np.fmax(low, np.where(found[0] > -_HUGE, np.minimum(found[0], _HUGE), -np.inf))
        high[:] = np.fmin(high, np.where(found[1] < _HUGE, np.maximum(found[1], -_HUGE), np.inf))
    return box


def _image(kind: str, ends: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    function = FUNCTIONS[kind]
    low, high = np.clip(ends, *function.domain)
    zeros = np.clip([[-1e-300], [1e-300]], low, high)  # Either side of a pole.
    low, high = np.where(low == 0, zeros[1], low), np.where(high == 0, zeros[0], high)
    values = function.value(np.array([low, high, *zeros]), exponents)
    found = np.array([values.min(0), values.max(0)])
    found[abs(found) < 1e-30] = 0
    return np.where(low < high, [[-1], [1]], found) if function.periodic else found


def propagated(model: Lifted, box: Box) -> Box | None:
    """Tighter bounds for all columns, or None if no point in the box can meet the rows."""
    whole = np.concatenate([model.integer, np.zeros(len(model.exponents), bool)])
    for _ in range(_ROUNDS):
        old = with_terms(model, box)
        low, high = _implied(model, old)
        low = np.where(whole, np.ceil(low - _CLASH), low)
        high = np.where(whole, np.floor(high + _CLASH), high)
        size = np.maximum(1, np.fmin(abs(low), abs(high)))
        if (low - high > _CLASH * size).any():
            return None
        gain = np.where(whole, 0, _GAIN * np.fmin(old.high - old.low, 1e3 * size))
        raised = np.where((low - old.low > gain) & (abs(low) < _HUGE), low, old.low)
        lowered = np.where((old.high - high > gain) & (abs(high) < _HUGE), high, old.high)
        point = np.clip(np.where(low == old.low, low, high), *old)
        box = Box(*np.where(high - low < _SAME * size, point, [raised, lowered]))
        if np.array_equal(box, old):
            break
    return box


def _implied(model: Lifted, box: Box) -> Box:
    """What each row leaves to each of its columns, if the others do their best."""
    (matrix, offset), rows = model.rows, entries(model.rows.matrix)
    columns, low, high = matrix.indices, box.low.copy(), box.high.copy()
    for sign, limit in ((1, model.row_high - offset), (-1, offset - model.row_low)):
        weights = sign * matrix.data
        rising = weights > 0
        least = weights * np.where(rising, box.low[columns], box.high[columns])
        endless = np.isinf(least)
        least[endless] = 0
        total, size, open_ends = (
            np.bincount(rows, part, len(limit)) for part in (least, abs(least), endless)
        )
        # Large terms leave rounding errors in the total, which must not cut off a point.
        error = np.where(size > _HUGE**0.5, 1e-15 * size, 0)
        left = np.where(open_ends[rows] > endless, np.nan, (limit - total + error)[rows] + least)
        np.fmin.at(high, columns[rising], (left / weights)[rising])
        np.fmax.at(low, columns[~rising], (left / weights)[~rising])
    return Box(low, high)
