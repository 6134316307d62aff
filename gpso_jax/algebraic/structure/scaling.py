"""Factors that bring a linear program's coefficients into the range that HiGHS can work with.

HiGHS drops coefficients of 1e-9 or less before it scales anything itself, so a model in joules
would lose whole rows. Factors are powers of two, which change no digit. A row or a column whose
coefficients are all in range keeps a factor of 1.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.lifted import SMALL
from gpso_jax.algebraic.structure.propagation import Box

_LARGE_IN_COLUMN = 1e6
"""A larger coefficient needs scaling if its variable stays below the inverse of this."""
_LARGE_IN_ROW = 1e13
"""A row is scaled down only beyond this coefficient, because that loosens its tolerance."""
_NEGLIGIBLE = 1e-6
"""A term that stays below this within its variable's bounds cannot decide feasibility."""
_MINOR = 1e-3
"""Nor is a term worth scaling for if it stays below this share of the largest in its row."""
_ROUNDING = 1e-13
"""A coefficient below this share of the largest in its row or column may be rounding error."""


def factors(
    cost: np.ndarray, matrix: sparse.csr_array, columns: Box, whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """What to multiply each row by, the cost first, and each column; None if all are 1.

    Integer columns are left alone. No other is scaled further than to give it bounds of size 1.
    """
    height, width = matrix.shape
    entries = abs(np.concatenate([cost, matrix.data]))
    if not (((entries > 0) & (entries < SMALL)) | (entries > _LARGE_IN_COLUMN)).any():
        return None
    row = np.repeat(np.arange(height + 1), [width, *np.diff(matrix.indptr)])
    column = np.concatenate([np.arange(width), matrix.indices])
    sizes = np.maximum(abs(columns.low), abs(columns.high)).clip(1e-30, 1e30)
    terms, largest = entries * sizes[column], np.zeros(height + 1)
    np.maximum.at(largest, row, terms)
    matters = (terms > _NEGLIGIBLE) & ((entries >= SMALL) | (terms > _MINOR * largest[row]))
    entries, row, column = entries[matters], row[matters], column[matters]
    large = np.where(sizes < 1 / _LARGE_IN_COLUMN, _LARGE_IN_COLUMN, np.inf)
    by_column = _centring(entries, column, width, large)
    by_column = by_column.clip(np.minimum(sizes, 1), np.maximum(sizes, 1))
    by_column = np.where(whole, 1, _power_of_two(by_column))
    by_row = _centring(entries * by_column[column], row, height + 1, _LARGE_IN_ROW)
    return _power_of_two(by_row), by_column


def _centring(entries: np.ndarray, group: np.ndarray, count: int, large: Any) -> np.ndarray:
    """For each group with an entry out of range, the factor that centres its entries on 1."""
    largest, smallest = np.zeros(count), np.full(count, np.inf)
    np.maximum.at(largest, group, entries)
    sound = entries > _ROUNDING * largest[group]
    np.minimum.at(smallest, group[sound], entries[sound])
    odd, found = (smallest < SMALL) | (largest > large), np.ones(count)
    found[odd] = 1 / np.sqrt(smallest[odd]) / np.sqrt(largest[odd])
    return found


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return 2.0 ** np.round(np.log2(values))
