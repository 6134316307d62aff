"""The contract that every algorithm keeps, as a test for your own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import Algorithm, check_move
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import float_type, take
from gpso_jax.problem.ranking import Score
from gpso_jax.problem.variables import Integer, Real
from gpso_jax.search.hybrid import Hybrid
from gpso_jax.study.sweep import sweep

__all__ = ["check_algorithm"]

_POPULATION, _ITERATIONS, _RUNS = 12, 40, 10
_LOW, _HIGH = (-5.0, 10.0, 2.0), (5.0, 1000.0, 2.0)
_SITUATIONS = (
    "an ordinary swarm",
    "a swarm whose particles have all met in one point",
    "a swarm that has found no finite value yet",
)


def check_algorithm(algorithm: Algorithm | Hybrid) -> None:
    """Raise an `AssertionError` that says what is wrong, unless the algorithm keeps the contract.

    - `init` and `move` work under `jit` and `vmap`, with the numeric fields traced.
    - `move` returns positions of the swarm's shape, and a memory like the one that it was given.
    - Positions are never NaN: not for a fixed variable, a collapsed swarm or infinite scores.
    - All randomness comes from `draw`, so a key fixes the result.
    - Most runs on a small constrained, mixed-integer problem improve on their starting points.

    It takes a few seconds, and works in JAX's current precision.

    >>> from gpso_jax import BBPSO
    >>> check_algorithm(BBPSO())
    """
    search = algorithm.search if isinstance(algorithm, Hybrid) else algorithm
    _require(
        isinstance(search, Algorithm),
        f"Expected an instance of a subclass of Algorithm, such as GPSO(), not {algorithm!r}.",
    )
    name, swarms = type(search).__name__, _swarms()
    positions = _moves(search, swarms)
    for situation, moved in zip(_SITUATIONS, positions, strict=True):
        _require(
            not np.isnan(moved).any(),
            f"{name}.move gives NaN positions for {situation}, with one coordinate fixed "
            "(low = high). Look for 0/0 and inf - inf.",
        )
    chex.assert_trees_all_equal(
        positions,
        _moves(search, swarms),
        custom_message=f"{name} moves the same swarm in two different ways. Take every random "
        "number from `draw`, and keep all state in `memory`.",
        include_default_message=False,
    )
    _check_search(algorithm, name)


def _require(condition: Any, message: str) -> None:
    if not condition:  # Not `assert`, which `python -O` removes.
        raise AssertionError(message)


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except AssertionError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise AssertionError(
            f"JAX cannot trace {what}. The swarm and the numeric fields are traced, so use "
            "jax.numpy, and jnp.where for `if`. A field that sets a shape or the length of a loop "
            'needs dataclasses.field(default=…, metadata={"static": True}).'
        ) from error
    except Exception as error:
        raise AssertionError(f"{what} raised {type(error).__name__}: {error}") from error


def _swarms() -> Swarm:
    """One swarm for each of the situations, stacked."""
    dtype, generator = float_type(), np.random.default_rng(0)
    low, high = np.array(_LOW, dtype), np.array(_HIGH, dtype)
    position, best = generator.uniform(low, high, (2, _POPULATION, len(low))).astype(dtype)
    cost: Any = np.arange(_POPULATION, dtype=dtype)
    ordinary: Any = {
        "position": position,
        "personal_best": best,
        "score": Score(cost, (cost - 8).clip(0)),
        "latest": Score(cost + cost % 2, (cost - 8).clip(0)),
        "improved": cost % 2 == 0,
        "leader": best[0],
        "low": low,
        "high": high,
        "iteration": np.int32(1),
        "iterations": np.int32(_ITERATIONS),
        "first_allowance": dtype.type(0),
    }
    met = np.broadcast_to(best[0], best.shape)
    zero, infinite = np.zeros_like(cost), np.full_like(cost, np.inf)
    idle = ordinary | {"improved": np.zeros(_POPULATION, bool)}
    level, worst = Score(zero, zero), Score(infinite, infinite)
    collapsed = idle | {"position": met, "personal_best": met, "score": level, "latest": level}
    lost = idle | {"score": worst, "latest": worst}
    swarms = (Swarm(**fields) for fields in (ordinary, collapsed, lost))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *swarms)


def _moves(algorithm: Algorithm, swarms: Swarm) -> np.ndarray:
    """The positions after three moves of each swarm, traced anew."""
    name = type(algorithm).__name__

    def thrice(algorithm: Algorithm, swarm: Swarm) -> jax.Array:
        unevaluated = Swarm.at(swarm.position, swarm.low, swarm.high, swarm.iterations, True)
        with _blaming(f"{name}.init"):
            memory = jax.tree.map(jnp.asarray, algorithm.init(unevaluated))

        def once(memory: Any, iteration: jax.Array) -> tuple[Any, jax.Array]:
            draw = Draws(jnp.stack([iteration, iteration]).astype("uint32"), swarm.position.shape)
            with _blaming(f"{name}.move"):
                moved = algorithm.move(replace(swarm, iteration=iteration), memory, draw)
                _check_answer(algorithm, swarm, memory, moved)
            kept = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved[1], memory)
            return kept, moved[0]

        return jax.lax.scan(once, memory, jnp.arange(1, 4, dtype=jnp.int32))[1]

    return np.asarray(jax.jit(jax.vmap(thrice, (None, 0)))(algorithm, swarms))


def _check_answer(algorithm: Algorithm, swarm: Swarm, memory: Any, moved: Any) -> None:
    try:
        check_move(algorithm, swarm, memory, moved)
    except (TypeError, ValueError) as error:
        raise AssertionError(str(error)) from None
    name = type(algorithm).__name__
    for old, new in zip(jax.tree.leaves(memory), jax.tree.leaves(moved[1]), strict=True):
        _require(
            jnp.issubdtype(old.dtype, jnp.inexact)
            or not jnp.issubdtype(jnp.result_type(new), jnp.inexact),
            f"{name}.init gives memory of type {old.dtype}, which would cut off the fractions "
            "that move returns. Start it as a float.",
        )


def _objective(point: Any) -> Any:
    return ((point["x"] - 1.5) ** 2).sum(-1) + (point["n"].astype(point["x"].dtype) - 2.2) ** 2


def _limit(point: Any) -> Any:
    return point["x"].sum(-1) - 2.5


def _check_search(algorithm: Algorithm | Hybrid, name: str) -> None:
    space = {"x": Real(-4, 6, shape=2), "n": Integer(-3, 5)}
    with _blaming(f"{name} in a sweep"):
        runs = sweep(
            Problem(_objective, space, ineq=_limit),
            [algorithm],
            key=0,
            runs=_RUNS,
            population=_POPULATION,
            iterations=_ITERATIONS,
        )
    points, values, history = take(runs.x[0], 0), runs.fun[0, 0], runs.history[0, 0]
    _require(
        np.allclose(_objective(points), values, rtol=1e-4),
        f"With {name}, the reported values are not those of the reported points.",
    )
    improved = int((history[:, -1] < history[:, 0]).sum())
    _require(
        2 * improved > _RUNS,
        f"{name} does not search: only {improved} of {_RUNS} runs on a small quadratic problem "
        f"found a better point between iterations 1 and {_ITERATIONS}.",
    )
