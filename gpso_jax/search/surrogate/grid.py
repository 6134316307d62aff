"""The space as the search on models sees it, and points that fill it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.algorithms.draws import Draws
from gpso_jax.problem.space import Space
from gpso_jax.search.surrogate import settings
from gpso_jax.search.surrogate.archive import Archive

_SPARE_CANDIDATES = 8
"""Enough to avoid old points. The farthest of many more would lie in the corners."""


class Grid(NamedTuple):
    """A box in which integers take only whole values."""

    low: jax.Array
    high: jax.Array
    unit: jax.Array
    """A variable's range. An integer's is so wide that the first trust region holds a step."""
    integer: np.ndarray

    @classmethod
    def of(cls, space: Space) -> "Grid":
        """The grid of a space."""
        integer = space.integer
        low = jnp.where(integer, space.lower, space.low)
        high = jnp.where(integer, space.upper, space.high)
        unit = jnp.where(integer, jnp.maximum(high - low, 1 / settings.FIRST_RADIUS), high - low)
        return cls(low, high, jnp.where(unit > 0, unit, 1), integer)

    @property
    def movable(self) -> jax.Array:
        """Which variables are not fixed by their bounds."""
        return self.high > self.low

    @property
    def free(self) -> jax.Array:
        """n, their number."""
        return self.movable.sum(dtype=self.low.dtype)

    def snapped(self, points: jax.Array) -> jax.Array:
        """The nearest points of the grid."""
        points = jnp.where(self.integer[None], jnp.round(points), points)
        return jnp.clip(jnp.nan_to_num(points), self.low[None], self.high[None])

    def branches(self, point: jax.Array) -> jax.Array:
        """Which integers can go down from a point, and which up."""
        return jnp.stack([point > self.low, point < self.high]) & self.integer[None]

    def neighbour(self, point: jax.Array, draw: Draws) -> jax.Array:
        """The point with one integer at its next value."""
        down, up = one_of(self.branches(point), draw)
        return point + up - down

    def unexplored(self, archive: Archive, count: int, draw: Draws) -> jax.Array:
        """Random points, each far from all calls and from the others (Mitchell, 1991)."""
        shares = draw.uniform((_SPARE_CANDIDATES + 2 * count, len(self.low)))
        width = self.high - self.low + self.integer
        pool = self.snapped((self.low - self.integer / 2)[None] + width[None] * shares)
        room = jax.vmap(lambda point: archive.distances(point, self.unit).min())(pool)

        def pick(room: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            point = pool[jnp.argmax(room)]
            apart = jnp.linalg.norm((pool - point[None]) / self.unit[None], axis=1)
            return jnp.minimum(room, apart), point

        return lax.scan(pick, room, length=count)[1]


def one_of(choices: jax.Array, draw: Draws) -> jax.Array:
    """One of the true entries, at random."""
    pick = jnp.argmax(jnp.where(choices, draw.uniform(choices.shape), -1))
    return choices & (jnp.arange(choices.size) == pick).reshape(choices.shape)
