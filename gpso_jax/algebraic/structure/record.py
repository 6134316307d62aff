"""What a search remembers: its best local optima, and the assignments that it has tried."""

from collections import Counter, deque

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.highs import Program
from gpso_jax.algebraic.structure.propagation import Box
from gpso_jax.algebraic.structure.subproblem import Point

_ELITE = 8
_MOST_CUTS = 60
_MOST_VISITS = 40


class Elite:
    """Local optima of different costs, the best first. One feasible point ousts all others."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.points: list[Point] = []

    def add(self, point: Point) -> bool:
        """Whether it is clearly the best."""
        leads = not self.points or point.clearly_beats(self.points[0])
        twins = [p for p in self.points if not (point.clearly_beats(p) or p.clearly_beats(point))]
        # Taking an equal point at times lets the search drift along a plateau.
        if (
            twins
            and twins[0].rank < point.rank
            and not (point.feasible and self.rng.random() < 0.5)
        ):
            return False
        others = [other for other in self.points if not twins or other is not twins[0]]
        ranked = sorted([*others, point], key=lambda point: point.rank)[:_ELITE]
        self.points = [p for p in ranked if p.feasible or not ranked[0].feasible]
        return leads

    def draw(self) -> Point:
        """A point to search around. Each is half as likely as the one before."""
        return self.points[min(self.rng.geometric(0.5), len(self.points)) - 1]

    @property
    def cutoff(self) -> float:
        """The cost above which a point would hardly ever be drawn."""
        return self.points[-1].cutoff if len(self.points) > _ELITE // 2 else np.inf


class Visits:
    """An assignment is the bytes of its integers' values."""

    def __init__(self, integers: np.ndarray) -> None:
        self.integers = integers
        self.tried: Counter[bytes] = Counter()
        self.settled: dict[bytes, None] = {}
        """Assignments that have nothing more to give: infeasible, or solved as a convex problem."""
        self.arguments: deque[np.ndarray] = deque(maxlen=_MOST_VISITS)
        """The terms' first arguments at the latest points, which is where tangents are laid."""

    def assignment(self, x: np.ndarray) -> bytes:
        """That of a point."""
        return (np.round(x[self.integers]) + 0.0).tobytes()

    def excluding(self, program: Program, columns: np.ndarray, assignments: list[bytes]) -> Program:
        """The program with a cut against each of the latest assignments.

        The integers have these columns. A linear cut needs each at one of its bounds.
        """
        if not (assignments and len(columns)):
            return program
        values = np.frombuffer(b"".join(assignments[-20 * _MOST_CUTS :])).reshape(-1, len(columns))
        low, high = (bound[columns] for bound in program.columns)
        values = values[((values == low) | (values == high)).all(1)][-_MOST_CUTS:]
        signs = np.where(values == low, 1.0, -1.0) * (low < high)
        rows, own = np.nonzero(signs)
        cuts = sparse.csr_array(
            (signs[rows, own], (rows, columns[own])), (len(signs), len(program.cost))
        )
        return program.with_rows(
            cuts, Box(1 + (signs * values).sum(1), np.full(len(signs), np.inf))
        )
