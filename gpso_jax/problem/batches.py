"""Evaluating a batch of points with functions that JAX can trace."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import when
from gpso_jax.problem.functions import ShapeError, with_guards
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take, where
from gpso_jax.problem.tracing import trace


def evaluate_points(problem: Problem, points: Any, count: int, keys: Any = None) -> Outputs:
    """Evaluate `count` points, given as the user's pytree with a leading axis.

    `keys` has the words of a key for each, if the problem is stochastic.
    """

    def keyed(guard: int | None, point: Any, key: Any) -> Any:
        # A vectorized function takes one key, so each point makes a batch of its own.
        task = trace.Task((1,) if problem.vectorized else (), problem.space.order, guard)
        given = take(point, None) if problem.vectorized else point
        answer = trace.evaluate(replace(problem.functions, key=key), given, task)
        return take(answer, 0) if problem.vectorized else answer

    def call(guard: int | None, points: Any) -> Any:
        if problem.stochastic:
            words = np.zeros((count, 2), np.uint32) if keys is None else keys
            return jax.vmap(partial(keyed, guard))(points, words)
        task = trace.Task((count,) if problem.vectorized else (), problem.space.order, guard)
        one = partial(trace.evaluate, problem.functions, task=task)
        return one(points) if problem.vectorized else jax.vmap(one)(points)

    guards, allowed = [], None
    for index in problem.functions.guards:
        guards.append(_only_at(allowed, partial(call, index), points))
        allowed = (guards[-1].kept <= 0).all(-1)  # NaN where an earlier guard said no.
    return with_guards(jnp, _only_at(allowed, partial(call, None), points), guards)


def _only_at(allowed: jax.Array | None, function: Callable[[Any], Any], points: Any) -> Any:
    """A function's rows for the allowed points, and NaN for the others, which it never gets."""
    if allowed is None:
        return function(points)

    def spare(leaf: jax.Array) -> jax.Array:
        # Only a CPU outside `vmap` can leave out the call. The others get no real point.
        first = leaf[allowed.argmax()][None]
        return jnp.where(allowed.any(), first, jnp.nan) if leaf.dtype.kind == "f" else first

    safe = where(allowed, points, jax.tree.map(spare, points))
    shapes = jax.eval_shape(function, safe)
    nothing = jax.tree.map(lambda part: jnp.full(part.shape, jnp.nan, part.dtype), shapes)
    return where(allowed, when(allowed.any(), lambda: function(safe), nothing), nothing)


def evaluate_traced(problem: Problem, vectors: jax.Array, keys: Any = None) -> Outputs:
    """Evaluate a batch of vectors with functions that JAX can trace."""

    def rows(part: tuple[jax.Array, Any]) -> Outputs:
        return evaluate_points(problem, problem.space.unflatten(part[0]), len(part[0]), part[1])

    size = min(problem.batch_size or len(vectors), len(vectors))
    if size == len(vectors):
        return rows((vectors, keys))
    whole = len(vectors) // size * size
    batches = jax.tree.map(lambda x: x[:whole].reshape(whole // size, size, -1), (vectors, keys))
    parts = jax.lax.map(rows, batches)
    answer = jax.tree.map(lambda part: part.reshape(whole, *part.shape[2:]), parts)
    if whole == len(vectors):
        return answer
    rest = rows(take((vectors, keys), jnp.s_[whole:]))
    return jax.tree.map(lambda *both: jnp.concatenate(both), answer, rest)


def constraint_counts(problem: Problem, batch: int) -> tuple[int, int]:
    """How many inequalities and equalities there are, found without evaluating a point."""
    if problem.host:
        return problem.known_counts or (0, 0)
    leaves, structure = jax.tree.flatten(problem)
    counts = _traced_counts(structure, trace.types_of(leaves), batch)
    trace.check_lookups(problem.functions, problem.space)
    return counts


def objective_count(problem: Problem) -> int:
    """How many objectives a traced problem with several has, found without evaluating a point."""
    vector = jax.ShapeDtypeStruct((1, problem.space.vector_size), problem.dtype)
    return jax.eval_shape(evaluate_traced, problem, vector).value.shape[1]


@lru_cache(256)
def _traced_counts(structure: Any, types: tuple[Any, ...], batch: int) -> tuple[int, int]:
    # Even a cached trace takes a millisecond, which a quick sweep would notice.
    problem = jax.tree.unflatten(structure, trace.stand_ins(types))
    vectors = jax.ShapeDtypeStruct((batch, problem.space.vector_size), problem.dtype)
    answer = jax.eval_shape(evaluate_traced, problem, vectors)
    counts = answer.ineq.shape[1], answer.eq.shape[1]
    is_square = batch <= max(counts) or any(batch in slot.shape for slot in problem.space.slots)
    if problem.vectorized and is_square:
        # With as many points as coordinates or constraints, a wrong axis gives the right shape.
        try:
            jax.eval_shape(
                evaluate_traced, problem, vectors.update(shape=(batch + 1, vectors.shape[1]))
            )
        except ShapeError:
            raise
        except Exception:  # The functions may count on the size of a batch.
            pass
    return counts
