"""New positions from the archive's, by three rules that suit different problems."""

import jax
import jax.numpy as jnp
from jax.lax import optimization_barrier as barrier

from gpso_jax.algorithms.base import clipped, rows
from gpso_jax.algorithms.draws import Draws
from gpso_jax.problem.space import Space
from gpso_jax.search.fronts.archive import Archive

CROSSED, SHIFTED = 0.45, 0.3
"""The shares of children from crossover, which suits variables that act one by one, and from a
difference of neighbours, which follows coupled ones. The others only mutate."""
ALSO_MUTATED = 0.7
"""The share of the crossed children that mutate as well."""
REDRAWN = 0.3
"""The share of the mutations that land anywhere in the range, which is the way off a plateau."""
CROSSOVER_INDEX, MUTATION_INDEX = 15, 15
"""η of simulated binary crossover and of polynomial mutation. More keeps a child nearer."""
ACQUAINTANCES = 8
"""A neighbour is the nearest of this many random members."""


def children(space: Space, archive: Archive, count: int, draw: Draws) -> jax.Array:
    """`count` positions within the box."""
    draw = draw.stream("children", (count, space.size))
    rule, alone, scale, also = barrier(draw.uniform((4, count)))
    first, second = _winners(archive, count, draw)
    near, other = _neighbours(archive, first, draw)
    crosses, shifts = rule < CROSSED, rule > 1 - SHIFTED
    # Every child is parent + share · (head − tail).
    head, tail = jnp.where(shifts, near, second), jnp.where(shifts & (alone < 0.5), other, first)
    members = barrier(jnp.stack([first, head, tail]))
    parent, head, tail = barrier(rows(archive.points.position, members))
    scale = jnp.where(shifts, 1.5 * scale - 0.75, 0)
    share = jnp.where(crosses[:, None], barrier(_crossover(draw)), scale[:, None])
    child = barrier(parent + share * (head - tail))
    child = _mutated(space, child, jnp.where(crosses, also < ALSO_MUTATED, ~shifts), draw)
    return clipped(child, space.low[None], space.high[None])


def _winners(archive: Archive, count: int, draw: Draws) -> jax.Array:
    """Two rows of the better of two random members: by rank, and then the less crowded."""
    a, b = barrier(draw.integers(len(archive.rank), (2, 2, count)))
    lead = rows(archive.rank, b) - rows(archive.rank, a)
    lonelier = rows(archive.crowding, a) < rows(archive.crowding, b)
    return barrier(jnp.where((lead > 0) | (lead == 0) & lonelier, a, b))


def _neighbours(archive: Archive, members: jax.Array, draw: Draws) -> jax.Array:
    """Two rows of members that are near these on the front."""
    size, scaled = len(archive.rank), barrier(archive.scaled.T)
    jumps = 1 + draw.integers(size - 1, (ACQUAINTANCES, 2, len(members)))
    others = barrier((members[None, None] + jumps) % size)
    gaps = [rows(cost, others) - rows(cost, members)[None, None] for cost in scaled]
    distance = barrier(sum(gap**2 for gap in gaps))
    return jnp.where(distance <= distance.min(0, keepdims=True), others, 0).max(0)


def _crossover(draw: Draws) -> jax.Array:
    """Simulated binary crossover (Deb and Agrawal), as shares of the way to the mate: half the
    coordinates stay, and half land near the mate's."""
    u, gate = (part.astype("float32") for part in draw.pair())
    spread = jnp.exp(jnp.log(jnp.where(u < 0.5, 2 * u, 0.5 / (1 - u))) / (CROSSOVER_INDEX + 1))
    return jnp.where(gate < 0.5, (1 + spread) / 2, 0).astype(float)


def _mutated(space: Space, position: jax.Array, which: jax.Array, draw: Draws) -> jax.Array:
    """Positions with one coordinate changed in the rows `which`, by polynomial mutation."""
    u, side, kind = draw.uniform((3, len(position)))
    column = draw.integers(space.size, which.shape)
    low, high = (rows(jnp.asarray(bound), column) for bound in (space.low, space.high))
    old = jnp.take_along_axis(position, column[:, None], 1)[:, 0]
    step = jnp.sign(side - 0.5) * (1 - u ** (1 / (MUTATION_INDEX + 1))) * (high - low)
    new = old + step
    if space.integer.any():
        whole, jump = jnp.round(old), jnp.sign(step) * jnp.ceil(abs(step))
        jump = jnp.where((low < whole + jump) & (whole + jump < high), jump, -jump)
        new = jnp.where(rows(jnp.asarray(space.integer), column), whole + jump, new)
    new = jnp.where(kind < REDRAWN, low + u * (high - low), new)
    column, new = barrier((jnp.where(which, column, -1), new))
    changes = column[:, None] == jnp.arange(space.size, dtype="int32")[None]
    return jnp.where(changes, new[:, None], position)
