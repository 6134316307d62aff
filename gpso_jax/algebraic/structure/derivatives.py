"""Exact sparse derivatives of a lifted model, at a cost that follows their nonzeros.

The chain rule is worked out once, on the patterns. What is left for each point is to gather,
multiply and add up entries.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.functions import FUNCTIONS
from gpso_jax.algebraic.structure.lifted import MOST_ENTRIES, PRODUCT, Lifted, Unsuitable, entries

_NEAR_ZERO = 1e-9
"""Roots are differentiated no closer to zero than this, where their slopes are infinite."""


class Slopes(NamedTuple):
    """The first derivatives at a point."""

    jacobian: np.ndarray
    """The entries of `Derivatives.jacobian`."""
    inner: np.ndarray
    """Those of the arguments by the variables."""
    partials: np.ndarray
    """Of each term by its first argument, and then by its second."""
    first: np.ndarray
    """The first arguments."""


class Derivatives:
    """`jacobian` is the pattern of the rows' slopes, and `hessian` that of a weighted sum."""

    def __init__(self, model: Lifted) -> None:
        self.model, size, count = model, model.size, len(model.exponents)
        arguments = model.arguments.matrix
        both = sparse.hstack([sparse.eye_array(count)] * 2, format="csr") if count else None
        columns = top = sparse.eye_array(size, format="csr")
        for _ in model.levels:
            inner = _chain(arguments[:, : columns.shape[0]], columns)[0]
            columns = sparse.vstack([top, both @ inner], format="csr")
        columns.sort_indices()
        inner, self._to_inner = _chain(arguments, columns)
        self.jacobian, self._to_rows = _chain(model.rows.matrix, columns)
        self._argument = entries(inner)
        wanted = (size + self._argument % max(count, 1)) * size + inner.indices
        self._target = np.searchsorted(entries(columns) * size + columns.indices, wanted)
        self._own = (np.arange(columns.nnz) < size).astype(float)
        self.varying = abs(self._to_rows) @ (1 - self._own) > 0
        """Which entries of the Jacobian depend on the point."""
        self.curved = np.bincount(inner.indices, minlength=size) > 0
        """Which variables lie within a term."""
        self.reach = columns[size:]
        """The variables that each term depends on."""

        partner = np.concatenate([np.arange(count), np.arange(count)])
        partner[model.kinds.get(PRODUCT, [])] += count
        self._left, self._right = _pairs(partner[self._argument], inner)
        places = inner.indices[self._left], inner.indices[self._right]
        self.hessian, self._place = _pattern(*places, (size, size))
        self._term = self._argument[self._left] % max(count, 1)
        self._by_rows = model.rows.matrix[:, size:].T.tocsr()
        self._by_arguments = arguments[:, size:].T.tocsr()

    def at(self, columns: np.ndarray) -> Slopes:
        """The slopes where the variables and terms have these values."""
        first, second = self.model.arguments.at(columns).reshape(2, -1)
        partials = np.concatenate([self._outer(first, second, "slope"), first])
        chained, slopes = partials[self._argument], self._own
        inner = np.zeros(0)
        for _ in self.model.levels:
            inner = self._to_inner @ slopes
            slopes = self._own + np.bincount(self._target, chained * inner, len(slopes))
        return Slopes(self._to_rows @ slopes, inner, partials, first)

    def curvature(self, slopes: Slopes, weights: np.ndarray) -> np.ndarray:
        """The entries of `hessian` for the sum of the rows with these weights."""
        adjoint = direct = self._by_rows @ weights
        for _ in self.model.levels[1:]:
            adjoint = direct + self._by_arguments @ (slopes.partials * np.tile(adjoint, 2))
        bends = adjoint * self._outer(slopes.first, np.ones(len(adjoint)), "curvature")
        products = bends[self._term] * slopes.inner[self._left] * slopes.inner[self._right]
        return np.bincount(self._place, products, self.hessian.nnz)

    def _outer(self, first: np.ndarray, of_products: np.ndarray, order: str) -> np.ndarray:
        found = of_products.copy()
        for kind, terms in self.model.kinds.items():
            if kind != PRODUCT:
                at = np.maximum(first[terms], _NEAR_ZERO) if kind == "root" else first[terms]
                values = getattr(FUNCTIONS[kind], order)(at, self.model.exponents[terms])
                found[terms] = np.where(np.isfinite(values), values, 0)
        return found


def _pairs(rows: np.ndarray, matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each index into `rows`, paired with every entry of that row of a matrix."""
    lengths = np.diff(matrix.indptr)[rows].astype(np.int64)
    if lengths.sum() > MOST_ENTRIES:
        raise Unsuitable(f"its derivatives have over {MOST_ENTRIES:,} entries")
    left = np.repeat(np.arange(len(rows)), lengths)
    return left, np.arange(len(left)) + (matrix.indptr[rows] - lengths.cumsum() + lengths)[left]


def _pattern(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix of ones in these places, and the entry that each place is."""
    keys, place = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    return sparse.csr_array((np.ones(len(keys)), np.divmod(keys, shape[1])), shape=shape), place


def _chain(
    constant: sparse.csr_array, pattern: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The pattern of `constant @ pattern`, and the map from the entries of `pattern` to its own."""
    left, right = _pairs(constant.indices, pattern)
    shape = constant.shape[0], pattern.shape[1]
    product, place = _pattern(entries(constant)[left], pattern.indices[right], shape)
    linear = sparse.csr_array((constant.data[left], (place, right)), (product.nnz, pattern.nnz))
    return product, linear
