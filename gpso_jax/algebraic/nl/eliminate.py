"""Choosing the variables that are computed from an equality instead of being searched."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from gpso_jax.algebraic.nl.graph import Graph
from gpso_jax.algebraic.nl.model import Model, Node, reachable

_MAX_CHAIN = 3
_LEAST_PIVOT = 1e-3
"""Relative to the row's largest weight. Dividing by less would magnify every step."""

_MAX_WORK = 2_000_000
"""Nodes visited. Rows that share large expressions could otherwise take quadratic time."""


class Definition(NamedTuple):
    """`variable` equals `node`, which is the equality `row` solved for it."""

    variable: int
    row: int
    node: int


def eliminate(model: Model, graph: Graph, low: np.ndarray, high: np.ndarray) -> list[Definition]:
    """Definitions, each of which uses only searched variables and those defined before it.

    They cover variables that only carry the objective, and continuous ones that are still
    unbounded within the tightened `low` and `high`. The new nodes are added to the graph.
    """
    nodes, size = graph.nodes, graph.size
    continuous = ~model.integer & (low < high)
    carriers = {v for v in _objective_variables(graph) if continuous[v]}
    unbounded = continuous & (np.isinf(low) | np.isinf(high))
    # A bound of a computed variable is only a constraint, and cannot keep a logarithm defined.
    fragile = _under_partial_functions(graph)
    candidates = {
        int(v)
        for v in np.flatnonzero(unbounded)
        if v not in fragile or (np.isinf(low[v]) and np.isinf(high[v]))
    }
    equalities = np.flatnonzero(model.row_low == model.row_high).tolist()
    # Short rows first; those of objective variables last, as nothing depends on them.
    operands = {row: nodes[graph.rows[row]].operands for row in equalities}
    equalities.sort(key=lambda row: (not carriers.isdisjoint(operands[row]), len(operands[row])))

    definitions, work = [], 0
    chain: dict[int, int] = {}
    for row in equalities:
        node = nodes[graph.rows[row]]
        weights = dict(zip(node.operands, node.weights, strict=True))
        least = _LEAST_PIVOT * max(map(abs, node.weights), default=0)
        options = [v for v in weights if v in carriers]
        options = options or [v for v in weights if v in candidates and abs(weights[v]) >= least]
        if not options or work > _MAX_WORK:
            continue
        inner = reachable(nodes, (operand for operand in weights if operand >= size))
        work += len(inner)
        inputs = {index for index in inner.union(weights) if index < size}
        depth = 1 + max(chain.get(variable, 0) for variable in inputs)
        options = [v for v in options if v not in inner and (depth <= _MAX_CHAIN or v in carriers)]
        if not options:
            continue
        variable = min(options, key=lambda v: (np.isfinite([model.low[v], model.high[v]]).sum(), v))
        pivot = weights.pop(variable)
        constant = (float(model.row_low[row]) - node.constant) / pivot
        solved = Node("sum", tuple(weights), tuple(-w / pivot for w in weights.values()), constant)
        definitions.append(Definition(variable, row, graph.add(solved)))
        chain[variable] = depth
        candidates -= inputs  # What a definition reads is never defined later, so no cycle forms.
    return definitions


def _objective_variables(graph: Graph) -> list[int]:
    """The variable that alone makes up the objective, if the rows use it just once."""
    objective = graph.nodes[graph.objective].operands
    if len(objective) != 1 or objective[0] >= graph.size:
        return []
    inner = reachable(graph.nodes, graph.rows).difference(graph.rows)
    uses = Counter(v for index in [*graph.rows, *inner] for v in graph.nodes[index].operands)
    return [variable for variable in objective if uses[variable] == 1]


def _under_partial_functions(graph: Graph) -> set[int]:
    def total(node: Node) -> bool:
        if node.operator == "power":
            exponent = graph.nodes[node.operands[1]]
            return exponent.is_number and exponent.constant >= 0 and exponent.constant % 1 == 0
        return node.operator in ("variable", "sum", "multiply", "abs", "sin", "cos")

    return reachable(graph.nodes, (i for i, node in enumerate(graph.nodes) if not total(node)))
