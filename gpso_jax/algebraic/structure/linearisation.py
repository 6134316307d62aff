"""A subproblem's tangent planes at a point, as a linear program whose rows may be missed."""

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.highs import Program
from gpso_jax.algebraic.structure.lifted import entries
from gpso_jax.algebraic.structure.propagation import Box
from gpso_jax.algebraic.structure.subproblem import Point, Subproblem

_ROUNDING = 1e-9


class Linearisation:
    """Its columns are the free variables, and then an elastic one for each row in `soft`.

    Those are the nonlinear rows, and the linear ones that the first point misses.
    """

    def __init__(self, sub: Subproblem, first: Point) -> None:
        self.sub, pattern, size = sub, sub.jacobian, len(sub.free)
        self._split = pattern.indptr[1]
        self.row, self.column = entries(pattern)[self._split :] - 1, pattern.indices[self._split :]
        (low, high), values = sub.limits, sub.values(first)
        under = np.where(sub.nonlinear, np.isfinite(low), values < low - _ROUNDING)
        over = np.where(sub.nonlinear, np.isfinite(high), values > high + _ROUNDING)
        self.soft = np.concatenate([np.flatnonzero(under), np.flatnonzero(over)])
        self._signs = np.repeat([1.0, -1.0], [under.sum(), over.sum()])
        rows = np.concatenate([self.row, self.soft])
        self._order = np.argsort(rows, kind="stable")
        columns = np.append(self.column, size + np.arange(len(self.soft)))[self._order]
        starts = np.searchsorted(rows[self._order], np.arange(len(low) + 1))
        stored = np.ones(len(rows)), columns.astype(np.int32), starts.astype(np.int32)
        self._matrix = sparse.csr_array(stored, (len(low), size + len(self.soft)))
        self.move_to(first)

    def move_to(self, point: Point) -> None:
        """Take the slopes at another point."""
        sub, split = self.sub, self._split
        data, self.slopes = sub.slopes(point)
        self.gradient = np.zeros(len(sub.free))
        self.gradient[sub.jacobian.indices[:split]] = data[:split]
        self.entries, self.values, self.cost = data[split:], sub.values(point), point.cost
        self._matrix.data = np.concatenate([self.entries, self._signs])[self._order]

    def change(self, step: np.ndarray) -> np.ndarray:
        """What a step adds to the rows."""
        return np.bincount(self.row, self.entries * step[self.column], len(self.values))

    def units(self, sizes: np.ndarray) -> tuple[float, np.ndarray]:
        """How much the cost and each row can change over steps of these sizes."""
        rows = np.bincount(self.row, abs(self.entries) * sizes[self.column], len(self.values))
        cost = np.clip(abs(self.gradient) @ sizes, 1e-6, 100 * (abs(self.cost) + 1))
        return float(cost), np.maximum(rows, 1e-6)

    def program(self, values: np.ndarray, box: Box, penalties: np.ndarray) -> Program:
        """For rows that have these values at 0. A linear row is never missed by more than now."""
        sub, missed = self.sub, self.sub.misses(self.values)
        room = np.where(sub.nonlinear, np.inf, missed * (1 + _ROUNDING))[self.soft]
        slack = np.where(~sub.nonlinear & (missed < 10 * _ROUNDING), missed, 0)
        return Program(
            np.append(self.gradient, penalties[self.soft]),
            self._matrix,
            Box(sub.limits.low - values - slack, sub.limits.high - values + slack),
            Box(np.append(box.low, np.zeros(len(room))), np.append(box.high, room)),
            sub.model.is_badly_scaled,
        )
