"""The quadratic program behind each polishing step, by a primal-dual interior-point method.

    minimise    g·u + ½ uᵀHu + ρ · (the summed violation of  c + Au ≤ 0  or  = 0)
    subject to  low ≤ u ≤ high

The violation is priced, not forbidden, so there is always an answer. The caller scales the
problem so that the gradient, each row of A and the box are of size 1.

The price bounds the multipliers λ by ρ. So the answer is the saddle point of the Lagrangian in a
box of v = (u, λ), and the method treats the bounds of both alike.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import repeat
from gpso_jax.backend.linear import diagonal, dot, factorize
from gpso_jax.problem.pytree import where

MOST_ITERATIONS = 30
_INSIDE = 0.995
"""How much of the way to the boundary a step may go."""


class Program(NamedTuple):
    """The data above. `equality` marks the rows that must be 0."""

    gradient: jax.Array
    hessian: jax.Array
    values: jax.Array
    rows: jax.Array
    low: jax.Array
    high: jax.Array
    equality: np.ndarray


class _Iterate(NamedTuple):
    """Each array has a column for each entry of v, and rows for its lower and its upper bound."""

    point: jax.Array
    """v and −v. In the shape of the others, it is updated in the same kernel."""
    slacks: jax.Array
    duals: jax.Array

    @property
    def gap(self) -> jax.Array:
        """μ, the mean product of a slack and its dual, which is 0 at the answer."""
        return (self.slacks * self.duals).mean()

    def moved(self, change: "_Iterate", length: jax.Array) -> "_Iterate":
        """The iterate after a step of this length."""
        return jax.tree.map(lambda x, dx: x + length * dx, self, change)


def price(dtype: np.dtype) -> float:
    """ρ, the largest that a multiplier can be."""
    return 1e5 if dtype == np.float64 else 1e3


def solve_program(
    program: Program, most_iterations: int = MOST_ITERATIONS
) -> tuple[jax.Array, jax.Array]:
    """The minimiser and the multipliers of the rows."""
    dtype, size = program.gradient.dtype, len(program.gradient)
    accuracy, rho = _accuracy(dtype), price(dtype)
    # Multipliers that are not unique keep about the size that they start with, so that is small.
    multipliers = np.where(program.equality, 0, 1).astype(dtype)
    margins = np.stack([rho * program.equality + multipliers, rho - multipliers]).astype(dtype)
    half = (program.high - program.low) / 2
    point = jnp.concatenate([program.low + half, multipliers])
    slacks = jnp.concatenate([jnp.stack([half, half]), margins], 1)
    first = _Iterate(jnp.stack([point, -point]), slacks, 1 / slacks)
    improve = partial(_newton_step, program)
    last = repeat(improve, lambda now: now.gap > accuracy, first, most_iterations)
    # Interior points never reach a bound, so put those that press against one onto it.
    at_low, at_high = (last.slacks < jnp.minimum(abs(last.duals), accuracy**0.6))[:, :size]
    u = jnp.where(at_low, program.low, jnp.where(at_high, program.high, last.point[0, :size]))
    return u, last.point[0, size:]


def _accuracy(dtype: np.dtype) -> float:
    return 1e-10 if dtype == np.float64 else 1e-6


def _newton_step(program: Program, now: _Iterate) -> _Iterate:
    """Mehrotra's predictor and corrector, from one factorization."""
    rows, size, dtype = program.rows, len(program.gradient), now.point.dtype
    u, multipliers = jnp.split(now.point[0], [size])
    barrier = now.duals / now.slacks
    barrier, give = jnp.split(barrier[0] + barrier[1], [size])
    # A little give in every row, and a heavier diagonal, keep the factorization stable.
    stiffness = 1 / (give + 10 * _accuracy(dtype))
    matrix = program.hessian + dot(rows.T, stiffness[:, None] * rows)
    matrix *= 1 + 8 * float(np.finfo(dtype).eps) * jnp.eye(size, dtype=dtype)
    solve = factorize(matrix + diagonal(barrier))
    values = program.values + dot(rows, u)
    gradient = program.gradient + dot(program.hessian, u)
    sides = np.array([[1], [-1]], dtype)

    def toward(target: jax.Array) -> tuple[_Iterate, jax.Array]:
        """The Newton step toward slacks·duals = target, and the length that reaches a bound."""
        push = target / now.slacks
        on_u, on_rows = jnp.split(push[0] - push[1], [size])
        miss = values + on_rows
        du = solve(on_u - gradient - dot(multipliers + stiffness * miss, rows))
        change = jnp.concatenate([du, stiffness * (dot(rows, du) + miss)])
        slacks = sides * change[None]
        duals = push - now.duals - now.duals / now.slacks * slacks
        shrinking = jnp.maximum(-slacks / now.slacks, -duals / now.duals)
        shrinking = jnp.where(jnp.isnan(shrinking), jnp.inf, shrinking)
        return _Iterate(slacks, slacks, duals), 1 / shrinking.max(initial=_INSIDE)

    guess, length = toward(jnp.zeros_like(now.slacks))
    reached = now.moved(guess, length).gap
    centring = jnp.minimum(abs(reached) / now.gap, 1) ** 3
    change, length = toward(centring * now.gap - length * guess.slacks * guess.duals)
    # If rounding has spoilt the step, the point stays, and a negative gap ends the iterations.
    failed = now._replace(duals=-now.duals)
    return where(length > 0, now.moved(change, _INSIDE * length), failed)
