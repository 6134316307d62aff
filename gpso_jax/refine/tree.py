"""Depth-first branching on integers, in arrays of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_DEEPEST = 64
"""Branches that wait deeper than this are dropped."""


class Tree(NamedTuple):
    """The bounds being searched, and the branches that wait."""

    low: jax.Array
    high: jax.Array
    waiting: jax.Array
    """For each: its lower bounds, its upper bounds, and where its parent ended."""
    costs: jax.Array
    """The cost at which each parent ended."""
    depth: jax.Array

    @classmethod
    def root(cls, low: jax.Array, high: jax.Array, integers: int) -> "Tree":
        """A tree with no branches."""
        room = min(3 * integers, _DEEPEST) + 1
        waiting = jnp.zeros((room, 3, len(low)), low.dtype)
        return cls(low, high, waiting, jnp.zeros(room, low.dtype), jnp.int32(0))

    def split(
        self, x: jax.Array, cost: jax.Array, chosen: jax.Array, up: jax.Array, on: jax.Array
    ) -> "Tree":
        """If `on`, go above `x` in the `chosen` coordinate (or below), and keep the other side."""

        def side(up: jax.Array) -> tuple[jax.Array, jax.Array]:
            low = jnp.where(on & chosen & up, jnp.ceil(x), self.low)
            return low, jnp.where(on & chosen & ~up, jnp.floor(x), self.high)

        # The slot past the last branch is free, so it can be written whether or not `on`.
        waiting = lax.dynamic_update_index_in_dim(
            self.waiting, jnp.stack([*side(~up), x]), self.depth, 0
        )
        costs = jnp.where(self._levels == self.depth, cost, self.costs)
        return Tree(*side(up), waiting, costs, jnp.minimum(self.depth + on, len(costs) - 1))

    def back(self, cutoff: jax.Array) -> tuple["Tree", jax.Array, jax.Array]:
        """The latest branch whose parent is below `cutoff`, its start, and whether there is one."""
        open_ = (self._levels < self.depth) & (self.costs < cutoff)
        level = jnp.where(open_, self._levels, -1).max()
        depth = jnp.maximum(level, 0)
        low, high, x = lax.dynamic_index_in_dim(self.waiting, depth, keepdims=False)
        return self._replace(low=low, high=high, depth=depth), x, level >= 0

    @property
    def _levels(self) -> jax.Array:
        return jnp.arange(len(self.costs), dtype=jnp.int32)
