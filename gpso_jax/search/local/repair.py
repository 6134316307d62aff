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
from gpso_jax.backend.linear import dot
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, where
from gpso_jax.problem.ranking import Score, score
from gpso_jax.search.local import gauss_newton
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.slopes import differentiated
from gpso_jax.search.local.stencil import Stencil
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


def _stencil(problem: Problem, x: jax.Array) -> Stencil:
    """The probes of a particle's real variables."""
    return Stencil.of(x, Box.of(problem.space).neighbours(x, 1, True), _real(problem))


def _probes(problem: Problem, positions: jax.Array) -> jax.Array:
    """The positions that measure every particle's slopes by finite differences."""
    probes = jax.vmap(lambda x: _stencil(problem, x).points[1:])(positions)
    return probes.reshape(-1, positions.shape[1])


def _begin(
    problem: Problem, positions: jax.Array, answer: Outputs, probed: Outputs | None
) -> Repair:
    """Begin from evaluated positions and their probes, or None with exact derivatives."""
    box, count = Box.of(problem.space), len(positions)

    def differences(x: jax.Array, own: jax.Array, probes: jax.Array) -> jax.Array:
        stencil = _stencil(problem, x)
        return stencil.by_coordinate(stencil.slopes(jnp.vstack([own, probes]), box.unit))

    if probed is None:
        rates = jax.vmap(lambda x: differentiated(problem, box, x, lambda x: x).slopes)(positions)
    else:
        table = probed.table().reshape(count, len(_real(problem)), -1)
        rates = jax.vmap(differences)(positions, answer.table(), table)
    rates = jnp.where(box.integer[None, None], 0, rates[:, 1:])
    return Repair(positions, answer, rates, jnp.zeros(count, float))


def _gauss_newton(problem: Problem, repair: Repair) -> jax.Array:
    """Each particle's next position."""
    space, box = problem.space, Box.of(problem.space)
    equality = Constraints.of(problem, repair.answer.counts).equality

    def move(x: jax.Array, values: jax.Array, rates: jax.Array, damping: jax.Array) -> jax.Array:
        rows, residuals = gauss_newton.violated(rates, values, equality)
        pinned = jnp.where(dot(residuals, rows) < 0, x >= box.high, x <= box.low)
        step = gauss_newton.step(jnp.where(pinned[None], 0, rows), residuals, damping)
        return jnp.clip(x + step * box.unit, space.low, space.high)

    values = repair.answer.table()[:, 1:]
    return jax.vmap(move)(repair.position, values, repair.slopes, repair.damping)


def _update(problem: Problem, repair: Repair, positions: jax.Array, answer: Outputs) -> Repair:
    """Keep the evaluated steps that helped."""
    steps = (positions - repair.position) / Box.of(problem.space).unit[None]
    rises = (answer.table() - repair.answer.table())[:, 1:]
    better = score(problem, answer).beats(score(problem, repair.answer))
    return Repair(
        *where(better, (positions, answer), (repair.position, repair.answer)),
        slopes=jax.vmap(gauss_newton.broyden)(repair.slopes, steps[:, None], rises[:, None]),
        damping=jnp.where(better, 0, 10 * repair.damping + 0.01),
    )


def _real(problem: Problem) -> np.ndarray:
    return np.flatnonzero(~problem.space.integer)
