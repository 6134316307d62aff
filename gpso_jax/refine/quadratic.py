"""The quadratic program behind each polishing step, by a primal-dual interior-point method.

    minimise    g·u + ½ uᵀHu + ρ · (the summed violation of  c + Au ≤ 0  or  = 0)
    subject to  low ≤ u ≤ high

The violation is priced, not forbidden, so there is always an answer. The caller scales the
problem so that the gradient, each row of A and the box are of size 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.refine.linear import diagonal, dot, factorize, times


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
    dtype = program.gradient.dtype
    (m, n), eps = program.rows.shape, float(np.finfo(dtype).eps)
    accuracy = 1e-10 if dtype == np.float64 else 1e-6
    rho, equality = price(dtype), program.equality
    groups = [m, 2 * m, 2 * m + n]

    def improve(
        carry: tuple[_Iterate, jax.Array, jax.Array],
    ) -> tuple[_Iterate, jax.Array, jax.Array]:
        now, count, _ = carry
        above, below, _, _ = jnp.split(now.slacks, groups)
        _, _, lower_dual, upper_dual = jnp.split(now.duals, groups)
        give_above, give_below, give_low, give_high = jnp.split(now.slacks / now.duals, groups)
        # A little give in every row, and on the diagonal, keeps the factorization stable.
        stiffness = 1 / (give_above + give_below + 1.0 * accuracy * 10)
        matrix = program.hessian + dot(program.rows.T, stiffness[:, None] * program.rows)
        matrix = matrix * (1 + 8 * eps * jnp.eye(n, dtype=dtype))
        solve = factorize(matrix + diagonal(1 / give_low + 1 / give_high))
        primal = program.values + times(program.rows, now.u) - above + below
        dual = program.gradient + times(program.hessian, now.u) - lower_dual + upper_dual

        def direction(
            _: jax.Array, carry: tuple[jax.Array, _Iterate, jax.Array]
        ) -> tuple[jax.Array, _Iterate, jax.Array]:
            """Newton's step toward slacks·duals = target, and the next target (Mehrotra's)."""
            wanted = carry[0] / now.duals - now.slacks
            to_above, to_below, to_low, to_high = jnp.split(wanted, groups)
            miss = primal - to_above + to_below
            pull = dot(now.multipliers + stiffness * miss, program.rows)
            du = solve(to_low / give_low - to_high / give_high - dual - pull)
            dm = stiffness * (times(program.rows, du) + miss)
            slacks = jnp.concatenate(
                [to_above + give_above * dm, to_below - give_below * dm, du, -du]
            )
            duals = jnp.concatenate([-dm, dm, (to_low - du) / give_low, (to_high + du) / give_high])
            length = 1 / jnp.maximum(-slacks / now.slacks, -duals / now.duals).max(initial=0.995)
            reached = (now.slacks + length * slacks) * (now.duals + length * duals)
            gap = (now.slacks * now.duals).mean()
            target = gap * jnp.minimum(abs(reached.mean()) / gap, 1) ** 3 - length * slacks * duals
            return target, _Iterate(du, slacks, duals, dm), 0.995 * length

        start = (
            jnp.zeros_like(now.slacks),
            jax.tree.map(jnp.zeros_like, now),
            jnp.zeros((), dtype),
        )
        _, change, length = lax.fori_loop(0, 2, direction, start)
        sound = (length > 0) & jnp.isfinite(change.u).all()
        new = jax.tree.map(lambda x, dx: jnp.where(sound, x + length * dx, x), now, change)
        return new, count + 1, sound & ((new.slacks * new.duals).mean() > accuracy)

    multipliers = np.where(equality, 0, 1.0).astype(dtype)
    half = (program.high - program.low) / 2
    row_duals = np.concatenate([rho - multipliers, rho * equality + multipliers]).astype(dtype)
    mu = 1.0
    first = _Iterate(
        u=program.low + half,
        slacks=jnp.concatenate([mu / row_duals, half, half]),
        duals=jnp.concatenate([row_duals, mu / half, mu / half]),
        multipliers=jnp.asarray(multipliers),
    )
    last, _, _ = lax.while_loop(
        lambda carry: carry[2] & (carry[1] < 30),
        improve,
        (first, jnp.int32(0), jnp.bool_(True)),
    )
    # Interior points never reach a bound, so put those that press against one onto it.
    near = jnp.split((last.slacks < last.duals) & (last.slacks < accuracy**0.6), groups)
    return jnp.where(
        near[2], program.low, jnp.where(near[3], program.high, last.u)
    ), last.multipliers
