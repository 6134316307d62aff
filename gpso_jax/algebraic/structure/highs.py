"""Linear programs, with or without integers, solved by HiGHS.

SciPy's wrapper of the same solver cannot keep a basis, be interrupted or give more than one point.
"""

import warnings
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.effort import Effort
from gpso_jax.algebraic.structure.propagation import Box
from gpso_jax.algebraic.structure.scaling import factors

_Status = highspy.HighsModelStatus
_ROWWISE, _MINIMIZE = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
_LARGEST = 1e14
"""HiGHS refuses a larger coefficient."""
_DEVEX = 1
"""Pricing that needs no set-up for a given basis."""

_BRIEF = {
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
"""Leaves out what pays only in a long search, and what a limit on nodes would not bound."""


class Program(NamedTuple):
    """Minimize `cost @ x` with `matrix @ x` in `rows` and `x` in `columns`."""

    cost: np.ndarray
    matrix: sparse.csr_array
    rows: Box
    columns: Box
    needs_scaling: bool = False
    """Whether the model's own numbers are out of range. In any other model a tiny coefficient is a
    slope that has all but vanished, and the search does better without it."""

    def with_rows(self, matrix: sparse.csr_array, limits: Box) -> "Program":
        """The program with more rows."""
        rows = Box(*np.concatenate([self.rows, limits], axis=1))
        return self._replace(matrix=sparse.vstack([self.matrix, matrix], format="csr"), rows=rows)

    def with_columns(self, cost: np.ndarray) -> "Program":
        """The program with more columns, which are at least 0 and in no row yet."""
        (height, width), count = self.matrix.shape, len(cost)
        parts = self.matrix.data, self.matrix.indices, self.matrix.indptr
        columns = Box(*np.concatenate([self.columns, [[0] * count, [np.inf] * count]], axis=1))
        matrix = sparse.csr_array(parts, (height, width + count))
        return self._replace(cost=np.append(self.cost, cost), matrix=matrix, columns=columns)

    def scaled(self, whole: np.ndarray) -> tuple["Program", np.ndarray, np.ndarray]:
        """The program for HiGHS, with the factors of its rows, the cost first, and its columns."""
        is_due = self.needs_scaling and self.is_finite
        found = factors(self.cost, self.matrix, self.columns, whole) if is_due else None
        if found is None:
            return self, np.ones(self.matrix.shape[0] + 1), np.ones(len(self.cost))
        (by_row, by_column), matrix = found, self.matrix.copy()
        matrix.data *= np.repeat(by_row[1:], np.diff(matrix.indptr)) * by_column[matrix.indices]
        rows, columns = Box(*by_row[1:] * self.rows), Box(*np.divide(self.columns, by_column))
        return Program(by_row[0] * self.cost * by_column, matrix, rows, columns), *found

    @property
    def is_finite(self) -> bool:
        """Whether every coefficient is a finite number."""
        return bool(np.isfinite(self.cost).all() and np.isfinite(self.matrix.data).all())


class Vertex(NamedTuple):
    """The solution of a linear program."""

    x: np.ndarray
    multipliers: np.ndarray
    basic: np.ndarray
    """Which columns, and then which rows, are in the basis."""


class Simplex:
    """Solves programs of one shape, each from the basis of the one before."""

    def __init__(self, effort: Effort) -> None:
        self.effort = effort
        self.basis: Any = None
        self.highs = _solver(
            presolve="off",
            solver="simplex",
            primal_feasibility_tolerance=1e-9,
            simplex_dual_edge_weight_strategy=_DEVEX,
        )

    def solve(self, program: Program) -> Vertex | None:
        """None if it has no solution that HiGHS can find."""
        highs, (height, width) = self.highs, program.matrix.shape
        basis, self.basis = self.basis, None
        whole = np.zeros(width, np.int32)
        scaled, by_row, by_column = program.scaled(whole)
        if not _load(highs, scaled, whole, self.effort):
            return None
        _set(highs, simplex_iteration_limit=1000 + 5 * (height + width))
        if basis is not None:
            highs.setBasis(basis)
        highs.run()
        pivots = _count(highs, "simplex_iteration_count")
        self.effort.work += 500 + height + width + pivots * (10 + 0.02 * height)
        if highs.getModelStatus() != _Status.kOptimal:
            return None if basis is None else self.solve(program)
        self.basis, solution = highs.getBasis(), highs.getSolution()
        basic = np.arange(width + height) >= width
        if highs.getNumNz():  # Otherwise HiGHS has not factorised a basis, and would crash.
            members, basic[:] = highs.getBasicVariables()[1], False
            basic[np.where(members < 0, width - 1 - members, members)] = True
        multipliers = -by_row[1:] / by_row[0] * solution.row_dual
        return Vertex(by_column * solution.col_value, multipliers, basic)


class Found(NamedTuple):
    """What a search of a mixed-integer program gave."""

    points: list[np.ndarray]
    """The best first."""
    complete: bool
    """Whether no point is better, by more than the gap."""
    work: float


class Mixed(NamedTuple):
    """A program with integers, and how hard to try."""

    program: Program
    integers: np.ndarray
    """Their columns."""
    nodes: int
    gap: float
    cutoff: float = np.inf
    """Only points that cost less are wanted."""

    def solve(self, seed: int, effort: Effort) -> Found:
        """Search it. This reads the deadline and changes nothing, so it may run in any thread."""
        program, limits = self.program, {"mip_max_nodes": self.nodes, "mip_rel_gap": self.gap}
        highs = _solver(random_seed=seed, mip_improving_solution_save=True, **limits, **_BRIEF)
        whole = np.zeros(len(program.cost), np.int32)
        whole[self.integers] = 1
        scaled, by_row, by_column = program.scaled(whole)
        if whole.any():
            _set(highs, objective_bound=float(by_row[0] * self.cutoff))
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(not effort.seconds_left()))
        if not _load(highs, scaled, whole, effort):
            return Found([], False, 0.0)
        highs.run()
        solutions: list[Any] = highs.getSavedMipSolutions()[::-1] if whole.any() else []
        if not solutions and highs.getModelStatus() == _Status.kOptimal:
            solutions = [highs.getSolution()]
        points = [by_column * solution.col_value for solution in solutions]
        ends = _Status.kOptimal, _Status.kInfeasible, _Status.kObjectiveBound
        pivots = _count(highs, "simplex_iteration_count")
        return Found(
            [point for point in points if program.cost @ point <= self.cutoff],
            highs.getModelStatus() in ends,
            1500 + 3 * program.matrix.nnz + pivots * (130 if whole.any() else 30),
        )


def _solver(**options: Any) -> Any:
    highs = highspy.Highs()
    _set(highs, output_flag=False, threads=1, **options)
    return highs


def _set(highs: highspy.Highs, **options: Any) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            message = f"HiGHS {highs.version()} rejects the option {name}, so it may be slower."
            warnings.warn(message, stacklevel=2)


def _load(highs: highspy.Highs, program: Program, whole: np.ndarray, effort: Effort) -> bool:
    cost, matrix, rows, columns, _ = program
    if not program.is_finite or np.isnan(rows).any():
        return False
    _set(highs, time_limit=highs.getRunTime() + effort.seconds_left())
    sizes = matrix.shape[1], matrix.shape[0], matrix.nnz
    stored = matrix.indptr, matrix.indices, np.clip(matrix.data, -_LARGEST, _LARGEST)
    status = highs.passModel(*sizes, _ROWWISE, _MINIMIZE, 0, cost, *columns, *rows, *stored, whole)
    return status != highspy.HighsStatus.kError


def _count(highs: highspy.Highs, name: str) -> int:
    status, value = highs.getInfoValue(name)
    return max(int(value), 0) if status == highspy.HighsStatus.kOk else 0
