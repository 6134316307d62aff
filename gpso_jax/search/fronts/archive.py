"""The best points so far: ranked by dominance, and thinned where they crowd."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import rows
from gpso_jax.backend.branching import repeat
from gpso_jax.problem.pytree import take
from gpso_jax.problem.ranking import Score

TIE_BREAK = 1e-4
"""The weight of the other objectives at an end of the front, so that it is not merely weakly
optimal."""
NEIGHBOURLY = 0.1
"""A point that causes this share of another's crowding is its neighbour."""
ROUNDS = 16
"""The most rounds of thinning in a step. Each removes about half of what is still too much."""


class Points(NamedTuple):
    """Evaluated positions, in rows."""

    position: jax.Array
    costs: jax.Array
    """The objectives, with their signs turned so that less is better."""
    score: Score
    """Orders the infeasible points. It is the same for all feasible ones."""
    violation: jax.Array
    vector: jax.Array
    """The point exactly as it was evaluated."""
    constraints: jax.Array
    """The inequalities and then the equalities."""


class Archive(NamedTuple):
    """A fixed number of points. The next best fill the places that the front leaves free."""

    points: Points
    rank: jax.Array
    """How many points beat each."""
    crowding: jax.Array
    ideal: jax.Array
    span: jax.Array
    """The front's least costs and its extent, which put the objectives on one scale."""

    @classmethod
    def empty(
        cls, position: jax.Array, vector: jax.Array, objectives: int, constraints: int
    ) -> "Archive":
        """One whose positions have not been evaluated."""
        size, zeros = len(position), jnp.zeros(objectives, float)
        worst = Score.worst((size,), True)
        costs, unknown = (
            jnp.zeros((size, objectives), float),
            jnp.full((size, constraints), jnp.nan, float),
        )
        points = Points(position, costs, worst, worst.cost, vector, unknown)
        return cls(points, jnp.zeros(size, "int32"), jnp.zeros(size, "float32"), zeros, zeros + 1)

    @classmethod
    def of(cls, points: Points, size: int, rounds: int = ROUNDS) -> "Archive":
        """The best `size` of the points."""
        rank = ranks(points)
        alive = (rank[:, None] < rank[None]).sum(0, dtype="int32") < size
        ideal, span = _scale(points, rank == 0, alive)
        scaled = (points.costs - ideal[None]) / span[None]
        last = alive & (rank == jnp.where(alive, rank, 0).max())
        alive, crowding = _thinned(scaled, alive, last, size, rounds)
        place = jnp.where(alive, jnp.cumsum(alive, dtype="int32") - 1, size)
        index = jnp.zeros(size, "int32").at[place].set(_numbers(rank), mode="drop")
        points, rank, crowding = jax.tree.map(lambda a: rows(a, index), (points, rank, crowding))
        return cls(points, rank, crowding, ideal, span)

    def joined(self, new: Points) -> "Archive":
        """The best of these points and new ones."""
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), self.points, new)
        return self.of(both, len(self.rank))

    @property
    def front(self) -> jax.Array:
        """Which points are feasible and dominated by no other."""
        return (self.rank == 0) & self.points.score.feasible

    @property
    def scaled(self) -> jax.Array:
        """The costs, with the front between 0 and 1."""
        return (self.points.costs - self.ideal[None]) / self.span[None]


def ranks(points: Points) -> jax.Array:
    """How many points dominate each, or are nearer to feasibility. Repeats come last of all."""
    score, index = points.score, _numbers(points.costs)
    no_worse = same = score.feasible[:, None] & score.feasible[None]
    for cost in points.costs.T:
        no_worse &= cost[:, None] <= cost[None]
        same &= cost[:, None] == cost[None]
    ahead = no_worse | take(score, jnp.s_[:, None]).beats(take(score, None))
    # Of equal points the newest stays, which lets the search drift along a plateau.
    repeated = jnp.where(index[:, None] > index[None], len(index), 0)
    return jnp.where(same, repeated, ahead.astype("int32")).sum(0, dtype="int32")


def ends(scaled: jax.Array, among: jax.Array) -> jax.Array:
    """For each objective, the index of the point that is best in it."""
    leaning = scaled + TIE_BREAK * scaled.sum(1, keepdims=True)
    return jnp.where(among[:, None], leaning, jnp.inf).argmin(0).astype("int32")


def _scale(points: Points, leading: jax.Array, alive: jax.Array) -> tuple[jax.Array, jax.Array]:
    def extent(among: jax.Array) -> tuple[jax.Array, jax.Array]:
        low = jnp.where(among[:, None], points.costs, jnp.inf).min(0)
        return low, jnp.where(among[:, None], points.costs, -jnp.inf).max(0) - low

    (ideal, span), (_, wider) = extent(leading), extent(alive)
    span = jnp.where(span > 0, span, wider)
    return ideal, jnp.where((span > 0) & (span < jnp.inf), span, 1)


def _pressures(scaled: jax.Array) -> jax.Array:
    """How much the point of each row crowds that of each column: 1 / (lead² · lag).

    The lead is the length of all that the column's point is better by, and the lag of all that it
    is worse by. With equal powers, points on a curve would spread as the hypervolume wants. The
    higher power of the lead makes the one that is nearly dominated give way.
    """
    lead = lag = jnp.float32(1e-18)  # Squared. It keeps the sum of many pressures finite.
    for cost in jnp.clip(scaled, -1e3, 1e3).astype("float32").T:
        gap = cost[:, None] - cost[None]
        lead, lag = lead + jnp.maximum(gap, 0) ** 2, lag + jnp.minimum(gap, 0) ** 2
    return jnp.where(jnp.eye(len(scaled), dtype=bool), 0, jax.lax.rsqrt(lag) / lead)


def _thinned(
    scaled: jax.Array, alive: jax.Array, last: jax.Array, size: int, rounds: int
) -> tuple[jax.Array, jax.Array]:
    """Which `size` points stay once the most crowded of the `last` are gone, and their crowding.

    Removing one relieves its neighbours, so a round takes only those without a more crowded one.
    """
    pressures, index = _pressures(scaled), _numbers(alive)
    is_end = (index[:, None] == ends(scaled, last)[None]).any(1, where=scaled.any(0)[None])

    def crowding_of(alive: jax.Array) -> jax.Array:
        return jnp.where(is_end, 0, jnp.matmul(alive.astype("float32"), pressures))

    def one_round(now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        alive, done = now
        crowding = jnp.where(alive & last, crowding_of(alive), -1)
        row, column = crowding[:, None], crowding[None]
        before = jnp.where(index[:, None] < index[None], row >= column, row > column)
        waits = (pressures > NEIGHBOURLY * column) & (done < rounds - 1)
        place = jnp.where(before, jnp.where(waits, len(index), 1), 0).sum(0, dtype="int32")
        alive &= place >= alive.sum(dtype="int32") - size
        return alive, done + 1

    alive, _ = repeat(
        one_round, lambda now: now[0].sum(dtype="int32") > size, (alive, jnp.int32(0)), rounds
    )
    return alive, crowding_of(alive)


def _numbers(array: jax.Array) -> np.ndarray:
    return np.arange(len(array), dtype=np.int32)
