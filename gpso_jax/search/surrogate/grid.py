"""The space as the search on models sees it, and points that fill it."""

import jax
import jax.numpy as jnp
from jax import lax

from gpso_jax.algorithms.draws import Draws
from gpso_jax.problem.space import Space
from gpso_jax.search.local.box import Box
from gpso_jax.search.surrogate import settings
from gpso_jax.search.surrogate.archive import Archive

_SPARE_CANDIDATES = 8
"""Enough to avoid old points. The farthest of many more would lie in the corners."""


def grid_of(space: Space) -> Box:
    """The box of a space. An integer's unit is so wide that the first trust region holds a step."""
    return Box.of(space, least_integer_unit=1 / settings.FIRST_RADIUS)


def integer_neighbour(grid: Box, point: jax.Array, draw: Draws) -> jax.Array:
    """The point with one integer at its next value."""
    down, up = one_of(grid.branches(point), draw)
    return point + up - down


def nearest(points: jax.Array, others: jax.Array, unit: jax.Array) -> jax.Array:
    """The distance from each point to the nearest of `others`, whose rows of NaN do not count."""
    distances = jnp.linalg.norm((points[:, None] - others[None]) / unit[None, None], axis=2)
    return jnp.where(jnp.isnan(distances), jnp.inf, distances).min(1, initial=jnp.inf)


def unexplored(
    grid: Box, archive: Archive, pending: jax.Array, count: int, draw: Draws
) -> jax.Array:
    """Random points, each far from all calls and from the others (Mitchell, 1991)."""
    shares = draw.uniform((_SPARE_CANDIDATES + 2 * count, len(grid.low)))
    width = grid.high - grid.low + grid.integer
    pool = grid.snapped((grid.low - grid.integer / 2)[None] + width[None] * shares)
    distances = jax.vmap(lambda point: archive.distances(point, grid.unit).min())(pool)
    distances = jnp.minimum(distances, nearest(pool, pending, grid.unit))

    def pick(distances: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        point = pool[jnp.argmax(distances)]
        apart = jnp.linalg.norm((pool - point[None]) / grid.unit[None], axis=1)
        return jnp.minimum(distances, apart), point

    return lax.scan(pick, distances, length=count)[1]


def one_of(choices: jax.Array, draw: Draws) -> jax.Array:
    """One of the true entries, at random."""
    pick = jnp.argmax(jnp.where(choices, draw.uniform(choices.shape), -1))
    return choices & (jnp.arange(choices.size) == pick).reshape(choices.shape)
