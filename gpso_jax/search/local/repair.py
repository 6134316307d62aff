"""Damped Gauss-Newton steps that carry a whole swarm onto its constraints, integers fixed.

Each particle measures its slopes once, then keeps them up to date by Broyden's secant rule. A step
that does not reduce the violation is not taken, and the next one is damped more.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, where
from gpso_jax.problem.ranking import Score, score
from gpso_jax.search.local import slopes
from gpso_jax.search.local.linear import diagonal, dot, factorize
from gpso_jax.search.local.slopes import Box
from gpso_jax.search.population import Flock, Population


class Repair(NamedTuple):
    """The particles under repair."""

    position: jax.Array
    answer: Outputs
    slopes: jax.Array
    damping: jax.Array


@pytree
class Repairing:
    """The state of a repaired population. Between two steps it is only the population's."""

    flock: Flock
    first: Outputs | None = None
    """The answer for the particles as they came, while their slopes are measured."""
    repair: Repair | None = None
    made: int = static(default=0)


@pytree
class Repaired(Searcher):
    """A population whose particles take `steps` repair steps before it learns their values."""

    population: Population
    steps: int = static()

    def size(self, problem: Problem) -> int:
        return self.population.size(problem)

    def evaluations_per_step(self, problem: Problem) -> int:
        measuring = 1 if problem.autodiff else len(_real(problem))
        return self.size(problem) * (1 + (measuring + self.steps if self.steps else 0))

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Repairing:
        return Repairing(self.population.start(problem, spec, draw))

    def suggest(self, problem: Problem, state: Repairing) -> jax.Array:
        if state.repair is not None:
            return _gauss_newton(problem, state.repair)
        positions = state.flock.swarm.position
        return positions if state.first is None else _probes(problem, positions)

    def observe(
        self, problem: Problem, state: Repairing, batch: Batch, context: SearchContext, draw: Draws
    ) -> Repairing:
        flock, positions = state.flock, state.flock.swarm.position
        if not self.steps:
            return Repairing(self.population.observe(problem, flock, batch, context, draw))
        if state.first is not None:
            return Repairing(flock, repair=_begin(problem, positions, state.first, batch.answer))
        if state.repair is None and problem.autodiff:
            return Repairing(flock, repair=_begin(problem, positions, batch.answer, None))
        if state.repair is None:
            return Repairing(flock, first=batch.answer)
        repair = _update(problem, state.repair, batch.position, batch.answer)
        if state.made + 1 < self.steps:
            return Repairing(flock, repair=repair, made=state.made + 1)
        flock = flock._replace(swarm=replace(flock.swarm, position=repair.position))
        batch = Batch(repair.position, repair.answer, score(problem, repair.answer))
        return Repairing(self.population.observe(problem, flock, batch, context, draw))

    def leader(self, state: Repairing) -> Candidate:
        return self.population.leader(state.flock)

    def should_restart(
        self, problem: Problem, state: Repairing, idle: jax.Array, best: Score
    ) -> jax.Array:
        return self.population.should_restart(problem, state.flock, idle, best)

    def unfinished(self, state: Repairing) -> bool:
        return state.first is not None or state.repair is not None


def _probes(problem: Problem, positions: jax.Array) -> jax.Array:
    """The positions that measure every particle's slopes by finite differences."""
    box = Box.of(problem.space)
    stars = jax.vmap(lambda x: slopes.star(x, box.neighbours(x, 1, True), _real(problem)))(
        positions
    )
    return stars.reshape(-1, positions.shape[1])


def _begin(
    problem: Problem, positions: jax.Array, answer: Outputs, probed: Outputs | None
) -> Repair:
    """Begin from evaluated positions and their probes, or None with exact derivatives."""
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


def _gauss_newton(problem: Problem, repair: Repair) -> jax.Array:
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


def _update(problem: Problem, repair: Repair, positions: jax.Array, answer: Outputs) -> Repair:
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
