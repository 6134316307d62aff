"""Reaching a host function from inside a compiled program, where shapes must be known at once."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from gpso_jax.host.calls import Caller
from gpso_jax.host.points import seeds_of
from gpso_jax.host.records import TrialRecord, keys_of
from gpso_jax.host.timeouts import call_here
from gpso_jax.host.trials import TrialTable
from gpso_jax.problem.layout import Layout
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced

_PROBES = 21
"""The most evaluations to spend on finding the numbers of objectives and constraints."""


def with_known_shapes(problem: Problem) -> tuple[Problem, int]:
    """A host problem that knows how many values it gives, and the evaluations that this took."""
    if not problem.host:
        return problem, 0
    problem, objectives = problem.changed(functions=problem.functions.current()), problem.objectives
    uncounted = objectives is not None and objectives.count is None
    if problem.known_counts is not None and not uncounted:
        return problem, 0
    if is_traced((problem.functions, problem.space)):
        raise ValueError(
            "A host problem with traced args or bounds must say how many inequalities and "
            "equalities it has: pass constraint_counts=(…, …)."
            + uncounted
            * " For its number of objectives, pass names= or a list for maximize=."
        )
    space, table = problem.space, TrialTable(problem)
    diagonal = np.linspace(0, 1, _PROBES)
    shares = list(diagonal[np.argsort(abs(diagonal - 0.5), kind="stable")])
    if problem.guarded:  # A point that is ruled out costs nothing.
        shares += list(np.random.default_rng(0).random((100 * _PROBES, space.size)))
    for number, share in enumerate(shares):
        position = np.clip(space.low + (space.high - space.low) * share, space.low, space.high)
        with jax.ensure_compile_time_eval():
            keys = np.array([[0, number]]) if problem.stochastic else None
            _evaluate(problem, table, space.decode(position.astype(problem.dtype)[None]), keys)
        if (table.shapes.counts is not None and table.shapes.answered) or (
            table.evaluations == _PROBES
        ):
            break
    if objectives is not None:
        objectives = objectives._replace(count=table.shapes.objectives or len(objectives.maximize))
    problem = problem.changed(known_counts=table.shapes.constraints)
    return problem.with_objectives(objectives), table.evaluations


def evaluate_by_callback(
    problem: Problem, vectors: jax.Array, keys: Any = None
) -> tuple[Outputs, jax.Array]:
    """Evaluate a batch. Also counts the failures, and the points that cost no call."""
    if problem.retries:
        raise ValueError("retries= needs Python between steps, so not jit or vmap.")
    warned, layout = set[str](), Layout()

    def evaluate(problem: Problem, vectors: Any, keys: Any) -> tuple[Outputs, np.ndarray]:
        concrete = jax.device_get(problem)
        table = TrialTable(concrete)
        table.warned, table.layout = warned, layout
        outputs = _evaluate(concrete, table, vectors, keys)
        if table.infos and "info" not in warned:
            warned.add("info")
            warnings.warn("Inside jit or vmap, a host function's info is not kept.", stacklevel=1)
        return outputs, np.array([table.failures, len(vectors) - table.evaluations], np.int32)

    objectives = () if problem.objectives is None else (problem.objectives.count,)
    shapes = [objectives, *((count,) for count in problem.known_counts or (0, 0))]
    outputs = Outputs(*(jax.ShapeDtypeStruct((len(vectors), *s), problem.dtype) for s in shapes))
    results = (outputs, jax.ShapeDtypeStruct((2,), np.int32))
    # Without a function of its own, JAX 0.10 cannot find the callback in the step of `Surrogate`.
    callback = jax.jit(partial(jax.pure_callback, evaluate, results, vmap_method="sequential"))
    return callback(problem, vectors, keys)


def _evaluate(problem: Problem, table: TrialTable, vectors: Any, keys: Any) -> Outputs:
    """Call the function at every row, whether or not the table has had that point."""
    vectors, caller = np.asarray(vectors), Caller(problem, table)
    seeds = [None] * len(vectors) if keys is None else seeds_of(keys)
    records = list(map(TrialRecord, vectors, keys_of(vectors), seeds))
    caller.screen(records)
    allowed = [record for record in records if not record.answered]
    table.issue(allowed)
    for call in caller.calls(allowed):
        caller.read(call, call_here(caller.job(call), problem.timeout))
    table.shapes.settle(records)
    return table.shapes.stack(records, problem.dtype)
