"""Damped Gauss-Newton steps that carry a whole swarm onto its constraints, integers fixed.

Each particle measures its slopes once, then keeps them up to date by Broyden's secant rule. A step
that does not reduce the violation is not taken, and the next one is damped more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import where
from gpso_jax.problem.ranking import score
from gpso_jax.refine import slopes
from gpso_jax.refine.linear import diagonal, dot, factorize
from gpso_jax.refine.slopes import Box


class Repair(NamedTuple):
    """The particles under repair."""

    position: jax.Array
    answer: Evaluation
    slopes: jax.Array
    damping: jax.Array


def evaluations(problem: Problem, steps: int) -> int:
    """What repairing one particle costs."""
    return steps + (1 if problem.autodiff else len(_real(problem)))


def probes(problem: Problem, positions: jax.Array) -> jax.Array:
    """The positions that measure every particle's slopes by finite differences."""
    box = Box.of(problem.space)
    stars = jax.vmap(lambda x: slopes.star(x, box.neighbours(x, 1, True), _real(problem)))(
        positions
    )
    return stars.reshape(-1, positions.shape[1])


def start(
    problem: Problem, positions: jax.Array, answer: Evaluation, probed: Evaluation | None
) -> Repair:
    """Begin from evaluated positions and their `probes`, or None with exact derivatives."""
    box, count = Box.of(problem.space), len(positions)

    def differences(x: jax.Array, rises: jax.Array) -> jax.Array:
        return slopes.differences(box, x, box.neighbours(x, 1, True), rises, _real(problem))

    if probed is None:
        rates = jax.vmap(lambda x: slopes.differentiated(problem, box, x, lambda x: x).slopes)(
            positions
        )
    else:
        table = slopes.table(problem, probed).reshape(count, len(_real(problem)), -1)
        rates = jax.vmap(differences)(positions, table - slopes.table(problem, answer)[:, None])
    rates = jnp.where(box.integer[None, None], 0, rates[:, 1:])
    return Repair(positions, answer, rates, jnp.full(count, _least_damping(positions), float))


def propose(problem: Problem, repair: Repair) -> jax.Array:
    """Each particle's next position."""
    space, box = problem.space, Box.of(problem.space)
    equality = slopes.equality_mask((repair.answer.ineq.shape[1], repair.answer.eq.shape[1]))

    def move(x: jax.Array, values: jax.Array, rates: jax.Array, damping: jax.Array) -> jax.Array:
        weights = jnp.where(equality | (values > 0), slopes.finite(1 / abs(rates).sum(1)), 0)
        rows, residual = weights[:, None] * rates, slopes.finite(weights * values)
        downhill = -dot(residual, rows)
        pinned = jnp.where(downhill > 0, x >= box.high, x <= box.low)
        rows = jnp.where(pinned[None], 0, rows)
        solve = factorize(dot(rows.T, rows) + diagonal(jnp.full_like(x, damping)))
        step = slopes.finite(solve(jnp.where(pinned, 0, downhill)) * box.unit)
        return jnp.clip(x + step, space.low, space.high)

    values = slopes.table(problem, repair.answer)[:, 1:]
    return jax.vmap(move)(repair.position, values, repair.slopes, repair.damping)


def update(problem: Problem, repair: Repair, positions: jax.Array, answer: Evaluation) -> Repair:
    """Keep the evaluated steps that helped."""

    def secant(rates: jax.Array, step: jax.Array, rise: jax.Array) -> jax.Array:
        surprise = rise - dot(rates, step)
        return rates + slopes.finite(surprise[:, None] * step[None] / dot(step, step))

    steps = (positions - repair.position) / Box.of(problem.space).unit[None]
    rises = (slopes.table(problem, answer) - slopes.table(problem, repair.answer))[:, 1:]
    better = score(problem, answer).beats(score(problem, repair.answer))
    return Repair(
        *where(better, (positions, answer), (repair.position, repair.answer)),
        slopes=jax.vmap(secant)(repair.slopes, steps, rises),
        damping=jnp.where(better, _least_damping(positions), 10 * repair.damping + 0.01),
    )


def _real(problem: Problem) -> np.ndarray:
    return np.flatnonzero(~problem.space.integer)


def _least_damping(positions: jax.Array) -> float:
    return float(np.finfo(positions.dtype).eps) ** 0.6
