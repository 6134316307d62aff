"""A model as its file states it, and the check of a point against it in plain NumPy."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpso_jax.algebraic.nl.operators import apply

TOLERANCE = 1e-6


class Node(NamedTuple):
    """One operation, in a list that starts with the variables and has operands before their use.

    A "sum" is `constant + Σ weights · operands`, and a number is a sum of nothing.
    """

    operator: str
    operands: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    constant: float = 0.0

    @property
    def is_number(self) -> bool:
        """Whether the node is just its constant."""
        return self.operator == "sum" and not self.operands


class Verdict(NamedTuple):
    """How a point fares in a model."""

    objective: float
    rows: np.ndarray
    """By how much each constraint is missed; infinite where it is undefined."""
    variables: np.ndarray
    """By how much each variable misses its bounds or a whole number."""

    @property
    def violation(self) -> float:
        """The largest miss."""
        return float(max(self.rows.max(initial=0), self.variables.max(initial=0)))

    @property
    def feasible(self) -> bool:
        """Whether everything holds to `TOLERANCE` and the objective is defined."""
        return self.violation <= TOLERANCE and bool(np.isfinite(self.objective))


@dataclass(frozen=True, eq=False)
class Model:
    """Optimize node `objective` with `row_low ≤ rows ≤ row_high` and `low ≤ x ≤ high`."""

    name: str
    nodes: list[Node]
    objective: int
    maximize: bool
    rows: list[int]
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    start: np.ndarray
    """NaN where the file gives no starting value."""
    variable_names: tuple[str, ...]
    row_names: tuple[str, ...]
    options: tuple[str, ...]
    """The words of the first line, which a `.sol` file repeats."""
    notes: tuple[str, ...]
    """What the user should know about how the file was read."""

    def check(self, point: np.ndarray) -> Verdict:
        """Evaluate the expressions as written, one node at a time, in 64 bits."""
        x = np.asarray(point, np.float64)
        values = list(x)
        with np.errstate(all="ignore"):
            for node in self.nodes[len(x) :]:
                operands = [values[index] for index in node.operands]
                if node.operator == "sum":
                    terms = (w * v for w, v in zip(node.weights, operands, strict=True))
                    values.append(np.float64(sum(terms, node.constant)))
                else:
                    values.append(np.float64(apply(np, node.operator, *operands)))
            rows = _miss(np.array([values[row] for row in self.rows]), self.row_low, self.row_high)
            fraction = np.where(self.integer, np.abs(x - np.round(x)), 0)
            variables = np.fmax(_miss(x, self.low, self.high), fraction)
        return Verdict(float(values[self.objective]), rows, variables)


def reachable(nodes: Sequence[Node], roots: Iterable[int]) -> set[int]:
    """The roots and every node that they depend on."""
    found = set(roots)
    pending = list(found)
    while pending:
        for operand in nodes[pending.pop()].operands:
            if operand not in found:
                found.add(operand)
                pending.append(operand)
    return found


def _miss(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    miss = np.maximum(np.maximum(low - values, values - high), 0)
    free = np.isinf(low) & np.isinf(high)
    return np.where(np.isfinite(values), miss, np.where(free, 0, np.inf))
