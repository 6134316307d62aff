"""Lanes for a stochastic problem. They meet the same scenarios, so luck favours none of them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take
from gpso_jax.problem.ranking import score
from gpso_jax.search.stochastic.averaging import Averaging

_FADING = 20
"""A lane's standing rests on about the last step in this many."""


class Race(NamedTuple):
    """The state of the lanes. All but `steps` and `ahead` have a leading axis over them."""

    lanes: Any
    standing: jax.Array
    """The recent mean values at each lane's recommended point."""
    answered: jax.Array
    """The recent share of calls there that succeeded."""
    steps: jax.Array
    ahead: jax.Array


@pytree
class Rivals(Searcher):
    """`count` independent searches. It recommends the point of the one that is best lately."""

    inner: Averaging
    count: int = static()

    def size(self, problem: Problem) -> int:
        return self.count * self.inner.size(problem)

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Race:
        def one(number: jax.Array) -> Any:
            x0 = None if spec.x0 is None else jnp.where(number == 0, spec.x0, jnp.nan)
            return self.inner.start(problem, spec._replace(x0=x0), draw.fold(number))

        lanes, standing = (
            jax.vmap(one)(self._numbers),
            jnp.zeros((self.count, 1 + sum(spec.counts))),
        )
        return Race(lanes, standing, jnp.zeros(self.count), jnp.zeros(()), jnp.int32(0))

    def suggest(self, problem: Problem, state: Race) -> jax.Array:
        positions = jax.vmap(lambda lane: self.inner.suggest(problem, lane))(state.lanes)
        return positions.reshape(-1, positions.shape[-1])

    def observe(
        self, problem: Problem, state: Race, batch: Batch, context: SearchContext, draw: Draws
    ) -> Race:
        def one(lane: Any, batch: Batch, number: jax.Array) -> Any:
            return self.inner.observe(problem, lane, batch, context, draw.fold(number))

        shape = self.count, self.inner.size(problem)
        batches = jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), batch)
        values = batch.answer.table()[:: shape[1]]
        whole, gain = jnp.isfinite(values).all(1), _FADING / (state.steps + _FADING)
        answered = state.answered + gain * (whole.astype(float) - state.answered)
        change = (gain / answered)[:, None] * (values - state.standing)
        standing = state.standing + jnp.where(whole[:, None], change, 0)
        lanes = jax.vmap(one)(state.lanes, batches, self._numbers)
        means, split = (
            jax.vmap(partial(self.inner.at_leader, problem))(lanes, standing),
            1 + batch.counts[0],
        )
        value = jnp.where(answered > 0.5, means[:, 0], jnp.nan)
        ahead = score(problem, Outputs(value, means[:, 1:split], means[:, split:])).argbest()
        return Race(lanes, standing, answered, state.steps + 1, ahead)

    def leader(self, state: Race) -> Candidate:
        return self.inner.leader(take(state.lanes, state.ahead))

    @property
    def _numbers(self) -> jax.Array:
        return jnp.arange(self.count, dtype=jnp.int32)
