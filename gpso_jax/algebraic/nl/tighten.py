"""Tightening the bounds of variables by passing intervals up and down the expressions."""

import math

import numpy as np

from gpso_jax.algebraic.nl.graph import Graph
from gpso_jax.algebraic.nl.intervals import ANY, Interval, backward, forward
from gpso_jax.algebraic.nl.model import TOLERANCE, Model, reachable

_MAX_ROUNDS = 8
_MAX_WORK = 400_000
"""Operands visited over all rounds. A large model gets fewer rounds, and none if it is bounded."""

_HUGE = 1e100
_DIGITS = 6
_LEAST_WIDTH = 1e-3
"""Relative to its values. A narrower range would leave no room for finite differences."""


class _Contradiction(Exception):
    """Some interval is empty."""


def stated_bounds(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The file's bounds, with those of integers made whole."""
    low = np.where(model.integer, np.ceil(model.low - TOLERANCE), model.low)
    return low + 0.0, np.where(model.integer, np.floor(model.high + TOLERANCE), model.high)


def tighten(model: Model, graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Bounds within the file's that hold at every point that meets the constraints exactly.

    If the constraints seem to contradict each other, the file's bounds are returned: the search
    can then still find a point that is within tolerance, or show which constraints clash.
    """
    stated = stated_bounds(model)
    if len(graph.nodes) > _MAX_WORK / 4 and np.isfinite(stated).all():
        return stated
    try:
        low, high = np.array(_Propagation(model, graph).run()).T
    except _Contradiction:
        return stated
    with np.errstate(invalid="ignore"):
        room = _LEAST_WIDTH * np.maximum(np.abs(low), np.abs(high))
        narrow = ~model.integer & (low < high) & (high - low < room)
        low, high = np.where(narrow, low - room, low), np.where(narrow, high + room, high)
    return np.maximum(low, stated[0]) + 0.0, np.minimum(high, stated[1]) + 0.0


class _Propagation:
    def __init__(self, model: Model, graph: Graph) -> None:
        self.model, self.graph = model, graph
        low, high = stated_bounds(model)
        self.ranges: list[Interval] = list(zip(low.tolist(), high.tolist(), strict=True))
        self.ranges += [ANY] * (len(graph.nodes) - graph.size)
        limits = zip(model.row_low.tolist(), model.row_high.tolist(), strict=True)
        self.limits = [(r, limit) for r, limit in zip(graph.rows, limits, strict=True)]
        self.roots = {graph.objective, *(row for row, limit in self.limits if limit != ANY)}

    def run(self) -> list[Interval]:
        nodes, size, ranges = self.graph.nodes, self.graph.size, self.ranges
        order = [index for index in sorted(reachable(nodes, self.roots)) if index >= size]
        needed = self._always_evaluated(order)
        for row, limit in self.limits:
            self._narrow(row, limit)
        work = sum(len(nodes[index].operands) + 1 for index in order)
        for _ in range(min(_MAX_ROUNDS, 1 + _MAX_WORK // work)):
            before = ranges[:size]
            slack = set()  # Sums that hold wherever their operands lie, and so tell nothing.
            for index in order:
                implied = forward(nodes[index], [ranges[i] for i in nodes[index].operands])
                self._narrow(index, implied)
                if ranges[index] == implied and nodes[index].operator == "sum":
                    slack.add(index)
            for index in reversed(order):
                if index in needed and index not in slack:
                    operands = nodes[index].operands
                    found = backward(nodes[index], ranges[index], [ranges[i] for i in operands])
                    for operand, interval in zip(operands, found, strict=False):
                        slack.discard(operand)
                        self._narrow(operand, interval)
            if not any(map(_much_narrower, ranges[:size], before)):
                break
        return ranges[:size]

    def _always_evaluated(self, order: list[int]) -> set[int]:
        """Nodes that must be defined at a feasible point, unlike the branches of an `if`."""
        needed = set(self.roots)
        for index in reversed(order):
            node = self.graph.nodes[index]
            if index in needed:
                needed.update(node.operands[:1] if node.operator == "if" else node.operands)
        return needed

    def _narrow(self, index: int, interval: Interval) -> None:
        low, high = self.ranges[index]
        # These comparisons are false for NaN, and keep overflowed values out.
        new_low = interval[0] if low < interval[0] and abs(interval[0]) < _HUGE else low
        new_high = interval[1] if interval[1] < high and abs(interval[1]) < _HUGE else high
        if index < self.graph.size:
            whole = self.model.integer[index]
            new_low = max(low, _round_down(new_low, whole)) if new_low > low else low
            new_high = min(high, -_round_down(-new_high, whole)) if new_high < high else high
        if new_low <= new_high:
            self.ranges[index] = new_low, new_high
        elif new_low - new_high > 1e-9 * max(1, abs(new_low)):
            raise _Contradiction


def _round_down(bound: float, whole: bool) -> float:
    """A lower bound with few digits. One that is within rounding error of such a number is it."""
    if whole:
        return float(math.ceil(bound - TOLERANCE - 1e-12 * abs(bound)))
    if abs(bound) < 1 / _HUGE:
        return 0.0 if bound >= 0 else -1 / _HUGE
    places = _DIGITS - 1 - math.floor(math.log10(abs(bound)))
    nearest = round(bound, places)
    if nearest <= bound + min(1e-11 * abs(bound), 1e-9):
        return nearest
    return round(nearest - 10.0**-places, places)


def _much_narrower(new: Interval, old: Interval) -> bool:
    if math.isinf(new[1] - new[0]):
        return new != old
    return new[1] - new[0] < 0.98 * (old[1] - old[0])
