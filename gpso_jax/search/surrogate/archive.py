"""The points that have been paid for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.search.surrogate import settings


class Archive(NamedTuple):
    """The latest calls, in a ring. Distances are in shares of each variable's range."""

    position: jax.Array
    """The last rows hold the starting points until calls take their place."""
    outputs: jax.Array
    """The cost, then the constraints. The cost of a failed call is NaN."""
    digest: jax.Array
    room: jax.Array
    """The distance from each point to the nearest later one that succeeded."""
    settled: jax.Array
    """Where a local search has ended."""
    calls: jax.Array

    @classmethod
    def empty(cls, capacity: int, first: jax.Array, outputs: int) -> "Archive":
        """An archive with no calls, whose starting points are `first`."""
        return cls(
            position=jnp.pad(first, ((capacity - len(first), 0), (0, 0))),
            outputs=jnp.full((capacity, outputs), jnp.nan, first.dtype),
            digest=jnp.zeros(capacity, jnp.uint32),
            room=jnp.ones(capacity, first.dtype),
            settled=jnp.zeros(capacity, bool),
            calls=jnp.int32(0),
        )

    @property
    def filled(self) -> jax.Array:
        """Which rows hold a call."""
        return jnp.arange(len(self.room), dtype=jnp.int32) < self.calls

    @property
    def failed(self) -> jax.Array:
        """Which rows hold a call that failed."""
        return self.filled & jnp.isnan(self.outputs[:, 0])

    def next_starts(
        self, left: jax.Array, pending: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        """The next `count` of `left` starting points, and how many are left from those on.

        A starting point has had its turn once it is among the calls or the pending trials.
        """

        def starts(left: jax.Array) -> jax.Array:
            rows = len(self.room) - left + jnp.arange(count, dtype=jnp.int32)
            return self.position[jnp.minimum(rows, len(self.room) - 1)]

        is_pending = (starts(left)[:, None] == pending[None]).all(2).any(1)
        had_turn = jnp.cumprod(self.holds(starts(left)) | is_pending, dtype=jnp.int32)
        left = jnp.maximum(left - had_turn.sum(dtype=jnp.int32), 0)
        return starts(left), left

    def added(
        self, position: jax.Array, outputs: jax.Array, live: jax.Array, unit: jax.Array
    ) -> "Archive":
        """The archive with the `live` rows of a batch of calls."""
        capacity, calls = len(self.room), self.calls + jnp.cumsum(live, dtype=jnp.int32)
        rows = jnp.where(live, (calls - 1) % capacity, capacity)
        apart = jax.vmap(self.distances, (0, None))(position, unit)
        room = jnp.where(jnp.isnan(outputs[:, :1]), 1, apart).min(0)
        return Archive(
            position=self.position.at[rows].set(position, mode="drop"),
            outputs=self.outputs.at[rows].set(outputs, mode="drop"),
            digest=self.digest.at[rows].set(_digest(position), mode="drop"),
            room=jnp.minimum(self.room, room).at[rows].set(1, mode="drop"),
            settled=self.settled.at[rows].set(False, mode="drop"),
            calls=calls[-1],
        )

    def settling(self, point: jax.Array, ended: jax.Array) -> "Archive":
        """The archive that knows whether a local search has ended at a point."""
        there = (self.digest == _digest(point[None])[0]) & self.filled
        return self._replace(settled=self.settled | there & ended)

    def distances(self, point: jax.Array, unit: jax.Array) -> jax.Array:
        """How far each call is from a point; infinite for an empty row."""
        squares = jnp.square((self.position - point[None]) / unit[None]).sum(1)
        return jnp.where(self.filled, jnp.sqrt(squares), jnp.inf)

    def holds(self, points: jax.Array) -> jax.Array:
        """Which of these points have been called."""
        return ((_digest(points)[:, None] == self.digest[None]) & self.filled[None]).any(1)

    def around(
        self, centre: jax.Array, unit: jax.Array, extent: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        """The rows that say most about a region of this extent, and which are of any use.

        These are near the centre, but not crowded by later points: a cluster would otherwise push
        out the points that show slope and curvature above the noise.
        """
        distance = self.distances(centre, unit)
        room = jnp.minimum(self.room, distance) + settings.CROWDING * extent
        worth = jnp.log(room) - 2 * jnp.log(distance + extent)
        worth = jnp.where(self.filled & (distance > 0), worth, -jnp.inf)
        worth, rows = lax.top_k(worth.astype(np.float32), count)
        return rows, (worth > -jnp.inf) & (distance[rows] < settings.HORIZON * extent)


def _digest(points: jax.Array) -> jax.Array:
    """A word for each row, so that whole rows need not be compared."""
    words = lax.bitcast_convert_type(jnp.where(points == 0, 0, points), np.uint32)
    words = words.reshape(len(points), -1)
    words += np.uint32(0x9E3779B9) * np.arange(1, words.shape[1] + 1, dtype=np.uint32)[None]
    for factor in (0x7FEB352D, 0x846CA68B):
        words = (words ^ (words >> 16)) * np.uint32(factor)
    return (words ^ (words >> 16)).sum(1, dtype=np.uint32)
