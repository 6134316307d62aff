"""Ranking by feasibility: the smaller excess wins, and among equals the smaller cost."""

import jax
import jax.numpy as jnp

from gpso_jax.backend.branching import by_back_end
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, take

_FEW = 64
"""Up to this many points, a CPU compares all pairs several times faster than XLA sorts them."""


@pytree
class Score:
    """What points are ranked by. A point with a value that is not finite has both infinite."""

    cost: jax.Array
    """The objective, with its sign turned so that less is better."""
    excess: jax.Array | None
    """The summed violation beyond the tolerance, 0 if feasible; None without constraints."""

    @classmethod
    def worst(cls, shape: tuple[int, ...], constrained: bool) -> "Score":
        """A score that no evaluated point falls behind."""
        infinite = jnp.full(shape, jnp.inf, float)
        return cls(infinite, infinite if constrained else None)

    @property
    def feasible(self) -> jax.Array:
        """Whether the value is finite and every constraint holds."""
        return self.cost < jnp.inf if self.excess is None else self.excess == 0

    @property
    def to_beat(self) -> jax.Array:
        """The cost below which a point is better by more than a polishing of the last digits."""
        return self.cost * jnp.where(self.cost > 0, 1 - 1e-6, 1 + 1e-6)

    def relaxed(self, allowance: jax.Array) -> "Score":
        """The score when an excess of up to `allowance` (ε) counts as feasible."""
        if self.excess is None:
            return self
        return Score(self.cost, jnp.where(self.excess <= allowance, 0, self.excess))

    def beats(self, other: "Score") -> jax.Array:
        """Whether this is strictly better than `other`."""
        cheaper = self.cost < other.cost
        if self.excess is None or other.excess is None:
            return cheaper
        return (self.excess < other.excess) | ((self.excess == other.excess) & cheaper)

    def clearly_beats(self, other: "Score") -> jax.Array:
        """Whether this is better than `other` by a margin."""
        excess = None if other.excess is None else 0.99 * other.excess
        return self.beats(Score(other.to_beat, excess))

    def argbest(self) -> jax.Array:
        """The index of the best point, the first among equals."""
        if self.excess is None:
            return jnp.argmin(self.cost).astype(jnp.int32)

        def better(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            first = (a[0] < b[0]) | (a[0] == b[0]) & (
                (a[1] < b[1]) | (a[1] == b[1]) & (a[2] < b[2])
            )
            return tuple(jax.lax.select(first, x, y) for x, y in zip(a, b, strict=True))

        count, infinite = len(self.cost), jnp.array(jnp.inf, self.cost.dtype)
        columns = (self.excess, self.cost, jnp.arange(count, dtype=jnp.int32))
        return jax.lax.reduce(columns, (infinite, infinite, jnp.int32(count)), better, (0,))[2]

    def order(self) -> jax.Array:
        """The indices of the points from best to worst."""
        if len(self.cost) > _FEW:
            return self._order_by_sorting()
        return by_back_end(self._order_by_counting, self._order_by_sorting)

    def _order_by_sorting(self) -> jax.Array:
        keys = (self.cost,) if self.excess is None else (self.excess, self.cost)
        index = jnp.arange(len(self.cost), dtype=jnp.int32)
        return jax.lax.sort((*keys, index), num_keys=len(keys))[-1]

    def _order_by_counting(self) -> jax.Array:
        index = jnp.arange(len(self.cost), dtype=jnp.int32)
        row, column = index[:, None], index[None]
        rows, columns = take(self, jnp.s_[:, None]), take(self, None)
        ahead = jnp.where(row < column, ~columns.beats(rows), rows.beats(columns))
        place = ahead.sum(0, dtype=jnp.int32)
        return jnp.where(place[:, None] == column, row, 0).sum(0, dtype=jnp.int32)


def score(problem: Problem, answer: Outputs) -> Score:
    """The scores of evaluated points. Several objectives give all finite points the same cost."""
    value, several = answer.value, answer.value.ndim == answer.ineq.ndim
    if several:
        value = jnp.where(jnp.isfinite(value).all(-1), jnp.zeros((), value.dtype), jnp.nan)
    finite = jnp.isfinite(value)
    cost = jnp.where(finite, -value if problem.maximize else value, jnp.inf)
    if not (sum(answer.counts) or several):
        return Score(cost, None)
    beyond = [answer.ineq - problem.tolerance[0], abs(answer.eq) - problem.tolerance[1]]
    excess = jnp.maximum(jnp.concatenate(beyond, -1), 0).sum(-1)
    if problem.guarded:
        # A point that `keep_feasible` rules out has no value. Among its like, the nearest is best.
        distance = jnp.where(answer.ineq > 0, answer.ineq, 0).sum(-1)
        cost = jnp.where(jnp.isnan(value) & (distance > 0), distance, cost)
    return Score(cost, jnp.where(finite & ~jnp.isnan(excess), excess, jnp.inf))


def worst_value(problem: Problem) -> float:
    """What stands for the best feasible value while there is none."""
    return -jnp.inf if problem.maximize else jnp.inf


def violation(answer: Outputs) -> jax.Array:
    """The largest violation of each point: 0 if there is none, infinite if a constraint is NaN."""
    rows = jnp.concatenate([answer.ineq, abs(answer.eq)], -1)
    return jnp.where(jnp.isnan(rows), jnp.inf, rows).max(-1, initial=0)
