"""Many searches as one batch, which share their best points.

Even lanes are explorers: they search as separate runs would, so their bests are independent
evidence. Odd lanes are followers: one that no longer gains on the leaders starts anew from the best
points of all. Each follower has a patience and a scale of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import mapped, when
from gpso_jax.backend.devices import from_all_devices
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take
from gpso_jax.problem.ranking import Score
from gpso_jax.search.recombination import Pools, recombined

_PACE = 0.03
"""A lane gains on the leaders if a step closes this share of its gap to them."""
_SHORTEST_PATIENCE, _LONGEST_PATIENCE = 4, (250, 25)
"""In steps without such a gain: enough for a line search; and, fixed and for each variable, for a
whole tree of integers. Most followers are near the first, since many short starts pay best."""
_SCALES = (0.5, 0.1)
"""How far the widest and the narrowest follower moves from a parent, as a share of each range."""
_EVEN_STEPS = (0.7548777, 0.5698403)
"""Multiples of these fill the unit square evenly, however few are taken."""


class Lane(NamedTuple):
    """The state of one search. That of `Lanes` has a leading axis over them."""

    inner: Any
    number: jax.Array
    record: Candidate
    """The best point since its last start."""
    best: Candidate
    """The best point of all its starts, which is all that the other lanes see."""
    idle: jax.Array
    """The steps since `record` last gained on the leaders."""

    def seeing(self, batch: Batch, leading: Score) -> "Lane":
        """The lane with the best of a batch in its records."""
        found, old = batch.best, self.record.score
        gap = jnp.where(old.feasible & leading.feasible, found.score.cost - leading.cost, 0)
        gains = found.score.clearly_beats(old) & ~(abs(old.cost - found.score.cost) < _PACE * gap)
        return self._replace(
            record=self.record.or_better(found),
            best=self.best.or_better(found),
            idle=jnp.where(gains, 0, self.idle),
        )


@pytree
class Lanes(Searcher):
    """`count` copies of a searcher. The first gets `x0`."""

    inner: Searcher
    count: int = static()
    sharded: bool = static(default=False)
    """Whether the state holds only this device's lanes."""

    def size(self, problem: Problem) -> int:
        return self.count * self.inner.size(problem)

    def evaluations_per_step(self, problem: Problem) -> int:
        return self.count * self.inner.evaluations_per_step(problem)

    def optional_rows(self, problem: Problem) -> np.ndarray:
        return np.tile(self.inner.optional_rows(problem), self.count)

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Lane:
        def one(number: jax.Array) -> Lane:
            x0 = None if spec.x0 is None else jnp.where(number == 0, spec.x0, jnp.nan)
            inner = self.inner.start(problem, spec._replace(x0=x0), draw.fold(number))
            nothing = Candidate(jnp.asarray(spec.box[0]), Score.worst((), spec.constrained))
            return Lane(inner, number, nothing, nothing, jnp.int32(0))

        return jax.vmap(one)(jnp.arange(self.count, dtype=jnp.int32))

    def suggest(self, problem: Problem, state: Lane) -> jax.Array:
        positions = jax.vmap(lambda inner: self.inner.suggest(problem, inner))(state.inner)
        return positions.reshape(-1, positions.shape[-1])

    def observe(
        self, problem: Problem, state: Lane, batch: Batch, context: SearchContext, draw: Draws
    ) -> Lane:
        shape = len(state.number), len(batch.position) // len(state.number)
        batches = jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), batch)
        pools = Pools.of(from_all_devices(state.best) if self.sharded else state.best)

        def one(lane: Lane, batch: Batch) -> Lane:
            lane, own = lane.seeing(batch, pools.leading), draw.fold(lane.number)
            told = context._replace(best=lane.record, lead=lane.record)
            lane = lane._replace(inner=self.inner.observe(problem, lane.inner, batch, told, own))
            if self.inner.unfinished(lane.inner):
                return lane
            patience, scale = _temperament(problem, lane.number // 2)
            behind = (lane.idle >= patience) & ~lane.record.score.beats(pools.leading)

            def anew() -> Lane:
                x0, box = recombined(problem.space, pools, scale, own.stream("recombination"))
                spec = StartSpec(batch.counts, jnp.maximum(context.remaining, 1), box, x0[None])
                spec = spec._replace(promising=True)
                inner = self.inner.start(problem, spec, own.stream("lane"))
                record = Candidate(x0, Score.worst((), spec.constrained))
                return Lane(inner, lane.number, record, lane.best, jnp.int32(0))

            return when(behind & (lane.number % 2 == 1), anew, lane._replace(idle=lane.idle + 1))

        return mapped(one, state, batches)

    def leader(self, state: Lane) -> Candidate:
        return take(state.best, state.best.score.argbest())

    def unfinished(self, state: Lane) -> bool:
        return self.inner.unfinished(state.inner)


def _temperament(problem: Problem, follower: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A follower's patience and scale. The first is the most patient and the widest."""
    haste, closeness = (follower.astype(float) * step % 1 for step in _EVEN_STEPS)
    longest = _LONGEST_PATIENCE[0] + _LONGEST_PATIENCE[1] * problem.space.size
    patience = _SHORTEST_PATIENCE * (longest / _SHORTEST_PATIENCE) ** ((1 - haste) ** 5)
    return patience, _SCALES[0] * (_SCALES[1] / _SCALES[0]) ** closeness
