"""The quadratic program behind each polishing step, by a primal-dual interior-point method.

    minimise    g·u + ½ uᵀHu + ρ · (the summed violation of  c + Au ≤ 0  or  = 0)
    subject to  low ≤ u ≤ high

The violation is priced, not forbidden, so there is always an answer. The caller scales the
problem so that the gradient, each row of A and the box are of size 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.backend.branching import repeat
from gpso_jax.search.local.linear import diagonal, dot, factorize

_MOST_STEPS = 30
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
    """Slacks and their duals come in four groups: above and below each row, then each bound."""

    u: jax.Array
    slacks: jax.Array
    duals: jax.Array
    multipliers: jax.Array


def price(dtype: np.dtype) -> float:
    """ρ, the largest that a multiplier can be."""
    return 1e5 if dtype == np.float64 else 1e3


def solve_program(program: Program) -> tuple[jax.Array, jax.Array]:
    """The minimiser and the multipliers of the rows."""
    dtype, equality = program.gradient.dtype, program.equality
    accuracy, rho = _accuracy(dtype), price(dtype)
    multipliers, half = np.where(equality, 0, 1).astype(dtype), (program.high - program.low) / 2
    row_duals = np.concatenate([rho - multipliers, rho * equality + multipliers]).astype(dtype)
    first = _Iterate(
        u=program.low + half,
        slacks=jnp.concatenate([1 / row_duals, half, half]),
        duals=jnp.concatenate([row_duals, 1 / half, 1 / half]),
        multipliers=jnp.asarray(multipliers),
    )

    def improve(now: _Iterate) -> tuple[_Iterate, jax.Array]:
        change, length = _newton_step(program, now)
        sound = (length > 0) & jnp.isfinite(change.u).all()
        new = jax.tree.map(lambda x, dx: jnp.where(sound, x + length * dx, x), now, change)
        return new, sound & ((new.slacks * new.duals).mean() > accuracy)

    last = repeat(improve, first, _MOST_STEPS)
    # Interior points never reach a bound, so put those that press against one onto it.
    pressing = (last.slacks < last.duals) & (last.slacks < accuracy**0.6)
    _, _, at_low, at_high = _groups(program, pressing)
    u = jnp.where(at_low, program.low, jnp.where(at_high, program.high, last.u))
    return u, last.multipliers


def _accuracy(dtype: np.dtype) -> float:
    return 1e-10 if dtype == np.float64 else 1e-6


def _groups(program: Program, stacked: jax.Array) -> list[jax.Array]:
    m, n = program.rows.shape
    return jnp.split(stacked, [m, 2 * m, 2 * m + n])


def _newton_step(program: Program, now: _Iterate) -> tuple[_Iterate, jax.Array]:
    """Mehrotra's predictor and corrector, from one factorization: a direction and a length."""
    rows, dtype = program.rows, now.u.dtype
    above, below, _, _ = _groups(program, now.slacks)
    _, _, lower_dual, upper_dual = _groups(program, now.duals)
    give_above, give_below, give_low, give_high = _groups(program, now.slacks / now.duals)
    # A little give in every row, and a heavier diagonal, keep the factorization stable.
    stiffness = 1 / (give_above + give_below + 10 * _accuracy(dtype))
    matrix = program.hessian + dot(rows.T, stiffness[:, None] * rows)
    matrix *= 1 + 8 * float(np.finfo(dtype).eps) * jnp.eye(len(matrix), dtype=dtype)
    solve = factorize(matrix + diagonal(1 / give_low + 1 / give_high))
    primal = program.values + dot(rows, now.u) - above + below
    dual = program.gradient + dot(program.hessian, now.u) - lower_dual + upper_dual

    def aim(_: Any, carry: tuple[Any, _Iterate, Any]) -> tuple[Any, _Iterate, Any]:
        """The step toward slacks·duals = target, and a better target."""
        target = carry[0]
        to_above, to_below, to_low, to_high = _groups(program, target / now.duals - now.slacks)
        miss = primal - to_above + to_below
        pull = dot(now.multipliers + stiffness * miss, rows)
        du = solve(to_low / give_low - to_high / give_high - dual - pull)
        dm = stiffness * (dot(rows, du) + miss)
        slacks = jnp.concatenate([to_above + give_above * dm, to_below - give_below * dm, du, -du])
        duals = jnp.concatenate([-dm, dm, (to_low - du) / give_low, (to_high + du) / give_high])
        length = 1 / jnp.maximum(-slacks / now.slacks, -duals / now.duals).max(initial=_INSIDE)
        reached = (now.slacks + length * slacks) * (now.duals + length * duals)
        gap = (now.slacks * now.duals).mean()
        target = gap * jnp.minimum(abs(reached.mean()) / gap, 1) ** 3 - length * slacks * duals
        return target, _Iterate(du, slacks, duals, dm), _INSIDE * length

    nothing = jax.tree.map(jnp.zeros_like, (now.slacks, now, now.u[0]))
    return lax.fori_loop(0, 2, aim, nothing)[1:]
