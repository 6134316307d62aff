"""What is left of a model within a box: the variables that can move, and the rows that can bind."""

import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.nl.model import TOLERANCE
from gpso_jax.algebraic.structure.derivatives import Derivatives, Slopes
from gpso_jax.algebraic.structure.effort import Effort
from gpso_jax.algebraic.structure.lifted import entries
from gpso_jax.algebraic.structure.propagation import Box, range_of, with_terms

_CLEARLY = 2e-5


class Point(NamedTuple):
    """A point of the whole model, with its values."""

    columns: np.ndarray
    rows: np.ndarray
    violation: float
    """The largest miss of a row; infinite where something is undefined."""

    @property
    def cost(self) -> float:
        """The objective."""
        return float(self.rows[0])

    @property
    def feasible(self) -> bool:
        """Whether it meets the rows, with room for the rounding of another evaluation."""
        return self.violation <= TOLERANCE / 2

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts better points first."""
        return 0.0 if self.feasible else self.violation, self.cost

    def clearly_beats(self, other: "Point | None") -> bool:
        """Whether it is better by more than a local search leaves to chance."""
        if other is None or other.feasible:
            return other is None or (self.feasible and self.cost < other.cutoff)
        return self.feasible or self.violation < other.violation / 2

    @property
    def cutoff(self) -> float:
        """The cost that another point must undercut."""
        return self.cost - _CLEARLY * max(abs(self.cost), 0.01) if self.feasible else np.inf


class Subproblem:
    """Its Jacobian has the objective's row first."""

    def __init__(self, derivatives: Derivatives, box: Box, effort: Effort) -> None:
        model = self.model = derivatives.model
        self.derivatives, self.effort = derivatives, effort
        box = Box(box.low[: model.size], box.high[: model.size])
        free, reach = box.low < box.high, range_of(model.rows, with_terms(model, box))
        pattern, rows = derivatives.jacobian, entries(derivatives.jacobian)
        moves = np.bincount(rows, free[pattern.indices], pattern.shape[0]) > 0
        kept = moves & ((reach.low < model.row_low) | (reach.high > model.row_high))
        kept[0] = True
        self.free, self.kept = np.flatnonzero(free), np.flatnonzero(kept)[1:]
        self.bounds = Box(box.low[free], box.high[free])
        self.limits = Box(model.row_low[self.kept], model.row_high[self.kept])
        self.template = box.low
        self._first, self.jacobian = _part(pattern, kept, free)
        self._second, self.hessian = _part(derivatives.hessian, free, free)
        self.curved = np.diff(self.hessian.indptr) > 0
        """Which variables act nonlinearly. A product with a fixed factor does not."""
        varying = derivatives.varying[self._first] & self.curved[self.jacobian.indices]
        self.nonlinear = np.bincount(entries(self.jacobian), varying, kept.sum())[1:] > 0
        effort.work += 500 + 0.05 * pattern.nnz

    def inset(self, amounts: np.ndarray) -> "Subproblem":
        """The same, with the lower bounds of the variables that act nonlinearly raised."""
        other, (low, high) = copy.copy(self), self.bounds
        other.bounds = Box(low + self.curved * np.minimum(amounts, (high - low) / 2), high)
        return other

    def at(self, x: np.ndarray) -> Point:
        """The point with these values of the free variables."""
        model, whole = self.model, self.template.copy()
        whole[self.free] = x
        columns = model.columns(whole)
        rows = model.rows.at(columns)
        self.effort.evaluations += 1
        self.effort.work += 100 + 50 * len(model.levels) + 0.03 * model.rows.matrix.nnz
        if not (np.isfinite(columns).all() and np.isfinite(rows).all()):
            return Point(columns, rows, np.inf)
        misses = np.maximum(model.row_low - rows, rows - model.row_high)
        return Point(columns, rows, float(misses.max(initial=0)))

    def values(self, point: Point) -> np.ndarray:
        """Those of the constraints that are kept."""
        return point.rows[self.kept]

    def misses(self, values: np.ndarray) -> np.ndarray:
        """By how much each is missed."""
        return np.maximum(np.maximum(self.limits.low - values, values - self.limits.high), 0)

    def slopes(self, point: Point) -> tuple[np.ndarray, Slopes]:
        """The entries of the Jacobian, and what `curvature` needs. It counts as an evaluation."""
        self.effort.evaluations += 1
        slopes = self.derivatives.at(point.columns)
        return slopes.jacobian[self._first], slopes

    def curvature(self, slopes: Slopes, multipliers: np.ndarray) -> np.ndarray:
        """The entries of the Hessian of the Lagrangian."""
        weights = np.zeros(len(self.model.row_low))
        weights[0], weights[self.kept] = 1, multipliers
        return self.derivatives.curvature(slopes, weights)[self._second]


def _part(
    pattern: sparse.csr_array, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """The entries of a pattern that lie in some rows and columns, and their own pattern."""
    chosen = np.flatnonzero(rows[entries(pattern)] & columns[pattern.indices])
    starts = np.append(np.searchsorted(chosen, pattern.indptr[:-1][rows]), len(chosen))
    indices = (np.cumsum(columns) - 1)[pattern.indices[chosen]]
    parts = np.ones(len(chosen)), indices.astype(np.int32), starts.astype(np.int32)
    return chosen, sparse.csr_array(parts, (rows.sum(), columns.sum()))
