"""Where a lane starts anew: at a mean, a crossover or a mutation of the lanes' best points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Candidate
from gpso_jax.problem.pytree import take, where
from gpso_jax.problem.ranking import Score
from gpso_jax.problem.space import Space

_LARGEST_POOL = 32
"""It keeps a step linear in the number of lanes."""
_ELITE_MEAN, _EXPLORERS_MEAN, _CROSSOVER = np.cumsum([0.15, 0.2, 0.25]).tolist()
"""The chances of each kind of start, added up. The rest are mutations. A mean finds the bottom of a
rugged bowl, and the other two mend a good point's few wrong variables."""


class Pools(NamedTuple):
    """The positions that new starts are made from, each in order from the best."""

    elite: jax.Array
    """Those of the better half of the lanes."""
    explorers: jax.Array
    """Those of the even lanes, which owe nothing to each other."""
    leading: Score
    """What it takes to be among the leaders, the best quarter of the elite."""

    @classmethod
    def of(cls, bests: Candidate) -> "Pools":
        """The pools of every lane's best point."""
        size = min((len(bests.position) + 1) // 2, _LARGEST_POOL)
        # The odd lanes drop out of a second copy of the scores, so that one sort serves both pools.
        lanes = np.arange(len(bests.position), dtype=np.int32)
        even_first = np.argsort(lanes % 2, kind="stable").astype(np.int32)
        worst = Score.worst(lanes.shape, bests.score.excess is not None)
        evens = where(even_first % 2 == 0, take(bests.score, even_first), worst)
        orders = jax.vmap(Score.order)(jax.tree.map(lambda *a: jnp.stack(a), bests.score, evens))
        elite, explorers = take(bests, orders[0, :size]), take(bests, 2 * orders[1, :size])
        return cls(elite.position, explorers.position, take(elite.score, (size - 1) // 4))


def recombined(
    space: Space, pools: Pools, scale: jax.Array, draw: Draws
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """A position to start at, and the box around it that reaches `scale` of each range."""
    size, (low, high) = space.size, space.start_box
    kind, extent, first, contiguous = draw.uniform((4,))
    parent, reach = _pick(pools.elite, draw), scale * (high - low)
    mutant = parent + reach * (2 * draw.uniform((size,)) - 1)
    # From one variable to half of them, and often a run, since neighbours tend to be related.
    share = 0.5 * (2 / max(size, 2)) ** extent
    along = (jnp.arange(size, dtype=float) / size - first) % 1
    order = jnp.where(contiguous < 0.5, along, draw.uniform((size,)))
    changed = order <= jnp.maximum(share, order.min())
    x = jnp.where(
        changed, jnp.where(kind < _CROSSOVER, _pick(pools.explorers, draw), mutant), parent
    )
    averaged = jnp.where(kind < _ELITE_MEAN, pools.elite, pools.explorers)
    x = jnp.clip(jnp.where(kind < _EXPLORERS_MEAN, _mean(averaged, draw), x), space.low, space.high)
    return x, (jnp.maximum(x - reach, space.low), jnp.minimum(x + reach, space.high))


def _pick(pool: jax.Array, draw: Draws) -> jax.Array:
    """One row, more often an early one."""
    return pool[(draw.uniform(()) ** 2 * len(pool)).astype(jnp.int32)]


def _mean(pool: jax.Array, draw: Draws) -> jax.Array:
    """A mean with the weights of CMA-ES, each times a random factor so that no two are alike."""
    by_rank = np.log((len(pool) + 0.5) / np.arange(1, len(pool) + 1)).astype(pool.dtype)
    weights = by_rank * draw.uniform((len(pool),))
    sums = (weights[:, None] * jnp.pad(pool, ((0, 0), (0, 1)), constant_values=1)).sum(0)
    return sums[:-1] / sums[-1]
