"""Slopes of the objective and the constraints, from probes that never leave the space.

A real variable is probed a small step away. An integer is probed at the next whole value, and the
line through the two stands in for the function between them. So integers can be relaxed although
no function ever sees a fraction, and exactly so where they enter linearly.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.space import Space
from gpso_jax.search.local import settings
from gpso_jax.search.local.linear import dot


class Box(NamedTuple):
    """The coordinates that a local search works in."""

    low: Any
    high: Any
    integer: Any
    unit: Any
    """The length that slopes and steps are measured in."""

    @classmethod
    def of(cls, space: Space) -> "Box":
        """The box of positions, with integers ending on whole values."""
        low = jnp.where(space.integer, space.lower, space.low)
        high = jnp.where(space.integer, space.upper, space.high)
        start_low, start_high = space.start_box
        width = jnp.minimum(start_high - start_low, high - low)
        return cls(low, high, space.integer, jnp.where(width > 0, width, 1))

    def whole(self, x: jax.Array) -> jax.Array:
        """`x` with its integers rounded."""
        return jnp.where(self.integer, jnp.round(x), x)

    def small_step(self, x: jax.Array) -> jax.Array:
        """The step of a finite difference."""
        return float(np.finfo(x.dtype).eps) ** 0.5 * jnp.maximum(
            abs(x), settings.TYPICAL_SIZE * self.unit
        )

    def neighbours(self, x: jax.Array, spacing: Any, upward: Any) -> jax.Array:
        """Where to probe each coordinate. An integer at a whole value looks `upward` or down."""
        centre = self.whole(x)
        real = jnp.minimum(spacing * self.small_step(x), (self.high - self.low) / 4)
        up = jnp.where(abs(x - centre) > 10 * settings.WHOLE, x > centre, upward)
        step = jnp.where(self.integer, jnp.where(up, 1, -1).astype(x.dtype), real)
        fits = (self.low <= centre + step) & (centre + step <= self.high)
        return jnp.clip(jnp.where(fits, centre + step, centre - step), self.low, self.high)


class Linear(NamedTuple):
    """The cost and the constraints near a point. Row 0 is the cost."""

    x: jax.Array
    values: jax.Array
    slopes: jax.Array
    """Per `unit` of each coordinate, with shape (rows, coordinates)."""


class Rows(NamedTuple):
    """For each constraint, whether it is an equality, and its tolerance."""

    equality: np.ndarray
    tolerance: jax.Array

    @classmethod
    def of(cls, problem: Problem, counts: tuple[int, int]) -> "Rows":
        """The inequalities, then the equalities."""
        equality = equality_mask(counts)
        return cls(equality, jnp.where(equality, problem.tolerance[1], problem.tolerance[0]))


def table(problem: Problem, answer: Outputs) -> jax.Array:
    """The cost, the inequalities and the equalities side by side."""
    cost = -answer.value if problem.maximize else answer.value
    ineq = jnp.where(answer.ineq == -jnp.inf, -1, answer.ineq)
    return jnp.concatenate([cost[..., None], ineq, answer.eq], -1)


def star(centre: jax.Array, neighbours: jax.Array, columns: np.ndarray) -> jax.Array:
    """One copy of `centre` for each of `columns`, with that coordinate moved to its neighbour."""
    moved = jnp.asarray(columns, "int32")[:, None] == jnp.arange(len(centre), dtype="int32")[None]
    return jnp.where(moved, neighbours[None], centre[None])


def differences(
    box: Box, centre: jax.Array, neighbours: jax.Array, rises: jax.Array, columns: np.ndarray
) -> jax.Array:
    """Slopes from the `rises` at the points of a star; 0 where a probe failed or none was made."""
    if len(columns) < len(centre):
        rises = jnp.zeros((len(centre), rises.shape[1]), rises.dtype).at[columns].set(rises)
    return finite(rises.T / ((neighbours - centre) / box.unit)[None])


def differentiated(problem: Problem, box: Box, x: jax.Array, place: Any) -> Linear:
    """The exact model at `x`; `place` turns points of the box into whole positions."""
    space, inside = problem.space, x
    if space.model is not None:  # An algebraic model has values between its integers too.
        space = replace(space, kinds=bytes(space.size))
    else:  # Roots and logarithms have infinite slopes on a bound, so stay a hair inside.
        hair = jnp.where(box.integer, 0, jnp.minimum(box.small_step(x), box.high - box.low) / 64)
        inside = jnp.clip(x, box.low + hair, box.high - hair)

    def values(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = table(problem, evaluate_traced(problem, space.decode(place(x[None]))))[0]
        return row, row

    # Forward mode takes memory in the square of the variables, which only a block can afford.
    modes: list[Any] = [jax.jacfwd, jax.jacrev]
    first, second = modes[::-1] if len(x) > settings.CONSTRAINED_BLOCK else modes
    try:
        jacobian, row = first(values, has_aux=True)(inside)
    except (TypeError, ValueError):  # A `custom_vjp` or a `while_loop` has only one mode.
        jacobian, row = second(values, has_aux=True)(inside)
    return Linear(inside, row, finite(jacobian * box.unit[None]))


def extended(box: Box, x: jax.Array, values: jax.Array, slopes: jax.Array) -> Linear:
    """The model at `x`, from the values at the nearest whole point."""
    if isinstance(box.integer, np.ndarray) and not box.integer.any():
        return Linear(x, values, slopes)
    return Linear(x, values + dot(slopes, (x - box.whole(x)) / box.unit), slopes)


def finite(array: jax.Array) -> jax.Array:
    """`array` with 0 for NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)


def violations(values: jax.Array, equality: np.ndarray) -> jax.Array:
    """How far each constraint is from holding."""
    return jnp.where(equality | (values > 0), abs(values), 0)


def equality_mask(counts: tuple[int, int]) -> np.ndarray:
    """Which constraints are equalities."""
    return np.arange(sum(counts)) >= counts[0]
