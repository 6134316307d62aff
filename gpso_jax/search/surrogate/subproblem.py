"""The best point of the models in a trust region, by sequential quadratic programming."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import repeat
from gpso_jax.backend.linear import diagonal, dot
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.quadratic import Program, price, solve_program
from gpso_jax.search.surrogate import settings
from gpso_jax.search.surrogate.surrogate import Model, means

_TURNS = 6
_RELAXED_TURNS, _ROUNDINGS = 2, 3
"""The integers are relaxed for some turns, and then fixed in a few groups, one a turn."""
_BACKTRACKING = (1, 0.5, 0.2, 0.05)
_NARROWING = 0.6
"""Each turn may move this share of the one before, so that they cannot cycle."""
_STILL = 0.02
"""A move of this share of the whole step ends the turns."""


class Region(NamedTuple):
    """Where a step may end, in units of the trust radius."""

    low: jax.Array
    high: jax.Array
    resolution: jax.Array
    """The least change that the precision holds."""
    integer: np.ndarray
    spacing: jax.Array
    """The distance between an integer's whole values."""
    rounding: jax.Array
    """The fraction above which it is rounded up."""


class Step(NamedTuple):
    """An offset from the centre, with the multipliers λ and the penalties μ there."""

    u: jax.Array
    multipliers: jax.Array
    penalties: jax.Array


class _Turn(NamedTuple):
    step: Step
    loose: jax.Array
    """The integers that are still relaxed."""
    reach: jax.Array
    number: jax.Array
    moving: jax.Array


@jax.jit
def _linearised(models: Model, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(jax.value_and_grad(Model.mean, 1), (0, None))(models, u)


def best_step(
    models: Model,
    region: Region,
    constraints: Constraints,
    multipliers: jax.Array,
    restoring: jax.Array,
) -> Step:
    """The step that the models like best, or if `restoring` the shortest to their constraints."""
    width, integer = region.high - region.low, region.integer
    here, slopes = _linearised(models, jnp.zeros_like(width))
    # Each output is measured by how much it can change within the region.
    bends = dot(jax.vmap(Model.bend)(models), jnp.minimum(width, 1))
    spans = jnp.maximum(dot(abs(slopes), width) + 0.1 * bends, 1e-3 * models.scale)
    weight, rates = price(width.dtype) / settings.PRICE, spans[0] / spans[1:]
    # Aim inside the inequalities by their noise, and when restoring by a part of what they miss.
    missed = 0.1 * here[1:] + 4 * dot(abs(slopes[1:]), region.resolution)
    margins = (
        jnp.maximum(models.noise[1:], jnp.where(restoring, missed, 0)) - constraints.tolerance / 2
    )
    margins = jnp.where(constraints.equality, 0, jnp.clip(margins, 0, 0.1 * spans[1:]))

    def improve(turn: _Turn) -> _Turn:
        u, loose = _rounded(turn, region) if integer.any() else (turn.step.u, turn.loose)
        free = (width > 0) & (loose | ~integer)
        scale, divisor = jnp.where(free, width, 0), jnp.where(free, width, 1)
        outputs, rows = _linearised(models, u)
        rows *= scale[None] / spans[:, None]
        hessian = _hessian(models, u, turn.step.multipliers) / spans[0]
        hessian = scale[:, None] * jnp.where(restoring, diagonal(1 + 0 * u), hessian) * scale[None]
        most = abs(rows[1:]).sum(1) + 1  # Beyond this only a row's sign matters.
        program = Program(
            gradient=weight * jnp.where(restoring, 0, rows[0]),
            hessian=weight * _convex(hessian),
            values=jnp.clip((outputs[1:] + margins) / spans[1:], -most, most),
            rows=rows[1:],
            low=jnp.where(free, jnp.maximum((region.low - u) / divisor, -turn.reach), -1),
            high=jnp.where(free, jnp.minimum((region.high - u) / divisor, turn.reach), 1),
            equality=constraints.equality,
        )
        move, prices = jax.tree.map(jnp.nan_to_num, solve_program(program))
        penalties = settings.PENALTY_MARGIN * abs(prices) / weight
        penalties = rates * jnp.maximum(penalties, settings.LEAST_PENALTY)

        # Back off only from a point that is worse than both the last one and the centre.
        shares = jnp.array(_BACKTRACKING, u.dtype)
        points = jax.vmap(lambda share: _inside(u + share * scale * move, region))(shares)
        gains = jax.vmap(lambda p: constraints.gain(penalties, outputs, means(models, p)))(points)
        whole = gains[0] >= jnp.minimum(constraints.gain(penalties, outputs, here), 0)
        whole |= restoring | (turn.number == 0)
        pick = jnp.where(whole, 0, jnp.argmax(gains))
        new, moved = points[pick], shares[pick] * abs(move * free).max()
        step = Step(new, rates * prices / weight, penalties)
        reach = jnp.minimum(_NARROWING * turn.reach, jnp.where(whole, 1, 2 * moved))
        still = whole & (abs(new - u).max() <= _STILL * abs(new).max())
        reach = jnp.where(loose.any(), turn.reach, reach)
        return _Turn(step, loose, reach, turn.number + 1, ~still | loose.any())

    multipliers = jnp.clip(multipliers, -10 * rates, 10 * rates) * ~restoring
    step = Step(jnp.clip(0 * width, region.low, region.high), multipliers, rates)
    first = _Turn(step, integer & (width > 0), jnp.ones(()), jnp.int32(0), jnp.bool_(True))
    most = _TURNS + _ROUNDINGS * bool(integer.any())
    return repeat(improve, lambda turn: turn.moving, first, most).step


def _hessian(models: Model, u: jax.Array, multipliers: jax.Array) -> jax.Array:
    """That of the Lagrangian."""
    each = jax.vmap(jax.hessian(Model.mean, 1), (0, None))(models, u)
    return each[0] + dot(multipliers, each[1:].reshape(len(multipliers), -1)).reshape(len(u), -1)


def _convex(hessian: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(hessian)
    least = 1e-6 if hessian.dtype == np.float64 else 1e-4  # Keeps still what does not matter.
    return dot(vectors * jnp.maximum(values, jnp.maximum(-0.1 * values, least))[None], vectors.T)


def _inside(u: jax.Array, region: Region) -> jax.Array:
    """An offset within the region, and exactly on a bound that only rounding parts it from."""
    close = 8 * float(np.finfo(u.dtype).eps) * (region.high - region.low)
    u = jnp.where(u - region.low <= close, region.low, u)
    return jnp.where(region.high - u <= close, region.high, u)


def _rounded(turn: _Turn, region: Region) -> tuple[jax.Array, jax.Array]:
    """The offset with the most fractional of its integers fixed, and those that stay loose."""
    steps, count = turn.step.u / region.spacing, -(-int(region.integer.sum()) // _ROUNDINGS)
    fraction = jnp.where(turn.loose, abs(steps - jnp.round(steps)), -1)
    ahead = (fraction[None] > fraction[:, None]).sum(1)
    fixed = turn.loose & (ahead < count) & (turn.number >= _RELAXED_TURNS)
    whole = jnp.clip(jnp.ceil(steps - region.rounding) * region.spacing, region.low, region.high)
    return jnp.where(fixed, whole, turn.step.u), turn.loose & ~fixed
