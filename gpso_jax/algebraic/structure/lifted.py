"""A model as linear rows over its variables and its nonlinear *terms*.

A term is the product of two linear forms, or a function of one. With a column for each variable and
each term, every row is linear, and all that is not lies in the terms' few definitions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.functions import FUNCTIONS

PRODUCT = "product"
MOST_ENTRIES = 5_000_000
"""Of any one sparse matrix."""
SMALL, _HUGE = 1e-6, 1e9
"""The sizes between which a model's numbers need no scaling."""


class Unsuitable(Exception):
    """A model has a jump or a condition, or is too deep or too dense for sparse matrices."""


class Affine(NamedTuple):
    """`matrix @ columns + offset`."""

    matrix: sparse.csr_array
    offset: np.ndarray

    def at(self, columns: np.ndarray) -> np.ndarray:
        """Its values."""
        return self.matrix @ columns + self.offset


class Level(NamedTuple):
    """Terms that need only those of earlier levels."""

    terms: slice
    arguments: Affine
    """The first arguments and then the second."""
    kinds: list[tuple[str, slice]]
    """The terms of each kind, counted within the level."""


@dataclass(frozen=True, eq=False)
class Lifted:
    """Minimize row 0 with `row_low ≤ rows ≤ row_high` and `low ≤ x ≤ high`."""

    rows: Affine
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    arguments: Affine
    """The first argument of every term, and then the second, which is 0 except in a product."""
    exponents: np.ndarray
    kinds: dict[str, np.ndarray]
    """The terms of each kind."""
    levels: list[Level]

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.low)

    @cached_property
    def is_badly_scaled(self) -> bool:
        """Whether a coefficient or a bound has a size that HiGHS may mistreat."""
        sizes = abs(np.concatenate([self.rows.matrix.data, self.arguments.matrix.data]))
        bounds = abs(np.concatenate([self.low, self.high]))
        odd = (sizes > 0) & (sizes < SMALL) | (sizes >= _HUGE)
        return bool(odd.any() or ((bounds > _HUGE) & np.isfinite(bounds)).any())

    def columns(self, x: np.ndarray) -> np.ndarray:
        """The variables, and then the terms."""
        columns = np.concatenate([x, np.zeros(len(self.exponents))])
        for level in self.levels:
            first, second = level.arguments.at(columns).reshape(2, -1)
            values, exponents = first * second, self.exponents[level.terms]
            for kind, own in level.kinds:
                if kind != PRODUCT:
                    values[own] = FUNCTIONS[kind].value(first[own], exponents[own])
            columns[self.size :][level.terms] = values
        return columns


def entries(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
