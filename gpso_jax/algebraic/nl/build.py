"""From a model to a `Problem`."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algebraic.nl.boxes import Boxes, choose_boxes
from gpso_jax.algebraic.nl.eliminate import Definition, eliminate
from gpso_jax.algebraic.nl.graph import Graph
from gpso_jax.algebraic.nl.machine import run
from gpso_jax.algebraic.nl.model import Model, Node
from gpso_jax.algebraic.nl.program import Program, assemble
from gpso_jax.algebraic.nl.reader import read_model
from gpso_jax.algebraic.nl.tighten import tighten
from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static
from gpso_jax.problem.space import Space

_MAX_TABLE = 2**24
"""Values held at once. A larger batch is evaluated in parts."""

_LISTED = 5


class Algebra(NamedTuple):
    """A model's expressions, for the search by its structure."""

    model: Model
    graph: Graph
    boxes: Boxes


@jax.tree_util.register_pytree_node_class
class ModelProblem(Problem):
    """A `Problem` that was read from a file. What it adds is not part of the pytree."""

    variable_names: tuple[str, ...] = ()
    """The name of each entry of a point."""
    ineq_names: tuple[str, ...] = ()
    eq_names: tuple[str, ...] = ()
    """The constraint, or the bounded variable, behind each entry of `ineq` and `eq`."""
    assumptions: tuple[str, ...] = ()
    """Sentences on what was assumed where the file left something open."""
    algebra: Algebra | None = None


def read_nl(path: str | os.PathLike[str]) -> ModelProblem:
    """Read a model in AMPL's `.nl` format, text or binary, as Pyomo, AMPL and JuMP write it.

    A point is the vector of all the file's variables, in the file's order. The functions can be
    differentiated with JAX. Process models need 64 bits: turn on `jax_enable_x64` before reading.

    Args:
        path: The file. Names are taken from `.col` and `.row` files beside it, if there are any.

    Returns:
        A `Problem` that also has `variable_names`, `ineq_names`, `eq_names` and `assumptions`.

    Raises:
        ValueError: The file is damaged, exceeds a limit or uses something unsupported. The
            message gives the line or byte offset and the cause.
        OSError: The file cannot be read.
    """
    return to_problem(read_model(path))


def to_problem(model: Model, tolerance: float | None = None) -> ModelProblem:
    """Simplify a model, bound its variables and assemble its functions."""
    graph = Graph(model)
    low, high = tighten(model, graph)
    definitions = eliminate(model, graph, low, high)
    boxes = choose_boxes(model, low, high)
    searched = boxes.search[0] < boxes.search[1]
    searched[[definition.variable for definition in definitions]] = False

    ineq, eq = _residuals(model, graph, definitions)
    residuals = [node for _, node in ineq + eq]
    outputs = [_guarded_objective(model, graph, definitions), *residuals]
    program = assemble(graph.nodes, graph.size, outputs, {})
    defined = {definition.variable: definition.node for definition in definitions}
    completion = assemble(graph.nodes, graph.size, range(graph.size), defined)
    space = Space.for_model(
        model.low,
        model.high,
        model.integer,
        search=boxes.search,
        focus=boxes.focus,
        start=boxes.start,
        free=np.flatnonzero(searched),
        complete=run if definitions else None,
        complete_args=(completion,) if definitions else (),
    )
    problem = ModelProblem(
        _evaluate,
        space,
        args=(_Functions(program, len(ineq)),),
        maximize=model.maximize,
        tolerance=tolerance,
        vectorized=True,
        autodiff=True,
        batch_size=max(1, _MAX_TABLE // (graph.size + program.rows[:, 0].size)),
        name=model.name,
    )
    problem.variable_names = model.variable_names
    problem.ineq_names, problem.eq_names = (tuple(name for name, _ in rows) for rows in (ineq, eq))
    problem.assumptions = model.notes + _assumptions(model, boxes, searched)
    problem.algebra = Algebra(model, graph, boxes)
    return problem


@pytree
class _Functions:
    program: Program
    """Its outputs are the objective, the inequalities and the equalities."""
    inequalities: int = static()


def _evaluate(point: Any, functions: _Functions) -> Evaluation:
    x = jnp.asarray(point)
    outputs = run(x.reshape(-1, x.shape[-1]), functions.program).reshape(*x.shape[:-1], -1)
    split = 1 + functions.inequalities
    return Evaluation(outputs[..., 0], outputs[..., 1:split], outputs[..., split:])


def _guarded_objective(model: Model, graph: Graph, definitions: list[Definition]) -> int:
    """The objective, undefined wherever a computed variable is that no constraint would notice."""
    bounded = np.isfinite(model.row_low) | np.isfinite(model.row_high)
    bounded[[definition.row for definition in definitions]] = False
    sums = [graph.objective, *(graph.rows[row] for row in np.flatnonzero(bounded))]
    noticed = {operand for index in sums for operand in graph.nodes[index].operands}
    free = np.isinf(model.low) & np.isinf(model.high)
    unnoticed = [v for v, _, _ in definitions if free[v] and v not in noticed]
    if not unnoticed:
        return graph.objective
    return graph.add(Node("sum", (graph.objective, *unnoticed), (1.0, *[0.0] * len(unnoticed))))


_Named = list[tuple[str, int]]


def _residuals(model: Model, graph: Graph, definitions: list[Definition]) -> tuple[_Named, _Named]:
    """The name and node of each inequality (≤ 0) and each equality (= 0)."""
    used = {definition.row for definition in definitions}
    rows = zip(model.row_names, graph.rows, model.row_low, model.row_high, strict=True)
    ranges = [row for index, row in enumerate(rows) if index not in used]
    for v, _, _ in definitions:
        ranges.append((model.variable_names[v], v, model.low[v], model.high[v]))
    ineq: _Named = []
    eq: _Named = []
    for name, node, low, high in ranges:
        sides = [(eq, 1.0, high)] if low == high else [(ineq, -1.0, low), (ineq, 1.0, high)]
        for group, sign, bound in sides:
            if np.isfinite(bound):
                group.append((name, graph.add(Node("sum", (node,), (sign,), -sign * float(bound)))))
    return ineq, eq


def _assumptions(model: Model, boxes: Boxes, searched: np.ndarray) -> tuple[str, ...]:
    assumed = np.flatnonzero(boxes.assumed & searched)
    sentences = [
        f"{model.variable_names[v]} is unbounded: its search starts in "
        f"[{boxes.focus[0][v]:g}, {boxes.focus[1][v]:g}] and may grow to "
        f"[{boxes.search[0][v]:g}, {boxes.search[1][v]:g}]."
        for v in assumed[:_LISTED]
    ]
    if len(assumed) > _LISTED:
        sentences.append(f"{len(assumed) - _LISTED} more unbounded variables are treated alike.")
    return tuple(sentences)
