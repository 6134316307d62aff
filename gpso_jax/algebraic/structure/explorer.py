"""The model with all that is known of it, and the local search from a proposed point."""

import numpy as np

from gpso_jax.algebraic.nl.boxes import Boxes
from gpso_jax.algebraic.structure.derivatives import Derivatives
from gpso_jax.algebraic.structure.effort import Effort
from gpso_jax.algebraic.structure.local import Manner, descend
from gpso_jax.algebraic.structure.neighbourhoods import Neighbourhoods
from gpso_jax.algebraic.structure.propagation import Box, propagated, with_terms
from gpso_jax.algebraic.structure.record import Elite, Visits
from gpso_jax.algebraic.structure.relaxation import is_convex, sides_needed
from gpso_jax.algebraic.structure.subproblem import Point, Subproblem

_PROMISING = 0.01
"""A point this near to the best, in cost and in feasibility, is searched to full accuracy."""
_POLISH = Manner(radius=1e-3, penalty=100, iterations=200)
_INSET_ITERATIONS = 25


class Explorer:
    """What the moves share."""

    def __init__(self, derivatives: Derivatives, boxes: Boxes, rng: np.random.Generator) -> None:
        model = self.model = derivatives.model
        self.derivatives, self.rng, self.effort = derivatives, rng, Effort()
        box = Box(*boxes.search)
        self.root = propagated(model, box) or with_terms(model, box)
        low, high = self.bounds = Box(*(bound[: model.size] for bound in self.root))
        self.focus = Box(*np.clip(boxes.focus, low, high))
        self.start = None if boxes.start is None else np.clip(boxes.start, low, high)
        self.integers = np.flatnonzero(model.integer & (low < high))
        self.needed = sides_needed(model)
        self.convex = is_convex(model, self.needed, self.root)
        self.whole = Subproblem(derivatives, self.root, self.effort)
        self.nearby = Neighbourhoods(derivatives, ~model.integer & (low < high), rng)
        self.elite, self.visits = Elite(rng), Visits(self.integers)
        self.best: Point | None = None
        self.gains = 0
        """How often the elite has had a new leader."""

    def scale(self, x: np.ndarray) -> np.ndarray:
        """How far each variable may be expected to move from a point."""
        wanted = np.maximum(self.focus.high - self.focus.low, abs(x))
        return np.maximum(np.minimum(wanted, self.bounds.high - self.bounds.low), 1e-9)

    def holding(self, variables: np.ndarray, x: np.ndarray) -> Box:
        """The variables' bounds, with some fixed as in a point."""
        low, high = np.array(self.bounds)
        low[variables] = high[variables] = x[variables]
        return Box(low, high)

    def narrowed(self, box: Box) -> Box | None:
        """The bounds of all columns that follow; None if the box has no feasible point."""
        self.effort.work += 1000 + self.model.rows.matrix.nnz / 2
        terms = np.array(self.root)[:, self.model.size :]
        return propagated(self.model, Box(*np.concatenate([box, terms], axis=1)))

    def within(self, box: Box) -> Subproblem:
        """The subproblem of a narrowed box."""
        return self.whole if box is self.root else Subproblem(self.derivatives, box, self.effort)

    def descend(self, sub: Subproblem, x: np.ndarray, manner: Manner) -> Point | None:
        """A local search from the point that has these variables first."""
        x = x[: self.model.size]
        return descend(sub, x[sub.free], self.scale(x)[sub.free], manner)

    def visit(self, columns: np.ndarray) -> None:
        """Lay tangents here from now on."""
        self.visits.arguments.append(self.arguments(columns))

    def arguments(self, columns: np.ndarray) -> np.ndarray:
        """The terms' first arguments."""
        return np.nan_to_num(self.model.arguments.at(columns)[: len(self.model.exponents)])

    def follow(self, x: np.ndarray, manner: Manner, inset: np.ndarray | None = None) -> None:
        """Fix the integers as in `x`, search the rest from there, and keep what comes of it.

        At first the variables stay `inset` above their lower bounds. A unit without flow has
        arbitrary qualities, so that no slope would tell whether it pays to use it.
        """
        visits, x = self.visits, np.clip(x[: self.model.size], *self.bounds)
        x[self.integers] = np.round(x[self.integers])
        if (assignment := visits.assignment(x)) in visits.settled:
            return
        visits.tried[assignment] += 1
        box = self.narrowed(self.holding(self.integers, x)) if len(self.integers) else self.root
        if box is None:
            visits.settled[assignment] = None
            return
        sub = self.within(box)
        if inset is not None:
            raised = sub.inset(inset[sub.free])
            point = self.descend(raised, x, manner._replace(iterations=_INSET_ITERATIONS))
            x, manner = x if point is None else point.columns, manner._replace(radius=0.01)
        cutoff = np.inf if self.convex else self.elite.cutoff
        if (point := self.descend(sub, x, manner._replace(cutoff=cutoff))) is None:
            return
        steady = True
        if self._is_promising(point):
            polished = self.descend(sub, point.columns, _POLISH) or point
            steady = not polished.clearly_beats(point)
            point = min(polished, point, key=lambda point: point.rank)
        # Without integers this ends the whole search, so a second start must agree.
        steady &= bool(len(self.integers)) or not point.clearly_beats(self.best)
        decided = (point.feasible and steady) or not len(sub.free)
        decided |= not point.feasible and visits.tried[assignment] > 2
        if decided and not self.effort.spent and is_convex(self.model, self.needed, box):
            visits.settled[assignment] = None
        self.visit(point.columns)
        self.gains += self.elite.add(point)
        if self.best is None or point.rank < self.best.rank:
            self.best = point

    def _is_promising(self, point: Point) -> bool:
        best = self.best
        if best is None or not best.feasible:
            return point.violation < _PROMISING
        if point.feasible:
            return point.cost < best.cost
        return point.violation < _PROMISING and point.cost < best.cost + _PROMISING * abs(best.cost)
