"""Branching on integers, in arrays of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gpso_jax.backend.branching import materialize_bools, with_row
from gpso_jax.problem.pytree import take, where
from gpso_jax.search.local import settings

_LOW, _HIGH, _START, _STEP = range(4)
_PARENT, _ESTIMATE = range(2)


class Tree(NamedTuple):
    """The node being searched, the open nodes, and what branching has cost so far."""

    node: jax.Array
    """Four rows: lower bounds, upper bounds, the parent's point, and how far the branch cut it."""
    parent: jax.Array
    """The cost at which the node's parent ended."""
    open_nodes: jax.Array
    costs: jax.Array
    """For each open node: its parent's cost, and an estimate of its own. Infinite if free."""
    pseudo_costs: jax.Array
    """For going down and for going up, the summed rise per unit and their count."""

    @classmethod
    def root(cls, low: jax.Array, high: jax.Array, integers: int) -> "Tree":
        """A tree with no branches."""
        capacity, dtype = min(8 * integers + 1, settings.MOST_OPEN_NODES), low.dtype
        return cls(
            node=root_node(low, high, low),
            parent=jnp.full((), -jnp.inf, dtype),
            open_nodes=jnp.zeros((capacity, 4, len(low)), dtype),
            costs=jnp.full((capacity, 2), jnp.inf, dtype),
            pseudo_costs=jnp.zeros((2, 2, len(low)), dtype),
        )

    @property
    def bounds(self) -> tuple[jax.Array, jax.Array]:
        """The bounds of the node being searched."""
        return self.node[_LOW], self.node[_HIGH]

    @property
    def start(self) -> jax.Array:
        """Where the search of this node begins."""
        return jnp.clip(self.node[_START], *self.bounds)

    def observe(self, cost: jax.Array, on: jax.Array) -> "Tree":
        """If `on`, record how much the branch that made this node raised the cost."""
        step = self.node[_STEP]
        rise = jnp.maximum(cost - self.parent, 0)
        sides = on & jnp.isfinite(rise) & jnp.stack([step < 0, step > 0])
        both = jnp.stack(
            [rise / jnp.maximum(abs(step), settings.LEAST_FRACTION), jnp.ones_like(step)]
        )
        return self._replace(
            pseudo_costs=self.pseudo_costs + jnp.where(sides[None], both[:, None], 0)
        )

    def choose(
        self, x: jax.Array, weight: jax.Array, diving: jax.Array, at_random: jax.Array, draw: Any
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Which coordinate to branch on, whether to go up first, and the other side's rise.

        Only coordinates with some `weight` are candidates. The direction may be `at_random`.
        """
        totals, counts = self.pseudo_costs
        usual = totals.sum() / jnp.maximum(counts.sum(), 1)
        fraction = x - jnp.floor(x)
        distance = jnp.maximum(jnp.stack([fraction, 1 - fraction]), settings.LEAST_FRACTION)
        rises = (
            distance
            * (totals + settings.PRIOR_BRANCHES * usual)
            / (counts + settings.PRIOR_BRANCHES)
        )
        # The product rule. The distance breaks ties, and noise makes each round's tree its own.
        down, up = jnp.where(usual > 0, rises / usual, 0) + 0.01 * distance
        noise, coin = draw.pair(x.shape)
        priority = jnp.where(diving, fraction, jnp.sqrt(down * up)) * (1 + noise / 2)
        index = lax.argmax(weight * priority, 0, jnp.int32)
        chosen = (weight > 0) & (jnp.arange(len(x), dtype=jnp.int32) == index)
        upward = diving | jnp.where(at_random, coin < fraction, up < down)
        chosen, upward = materialize_bools((chosen, upward))
        return chosen, upward, jnp.where(chosen, jnp.where(upward, rises[0], rises[1]), 0).sum()

    def cut(self, x: jax.Array, chosen: jax.Array, upward: jax.Array) -> jax.Array:
        """The child above `x` in the `chosen` coordinates, or below it."""
        low = jnp.where(chosen & upward, jnp.ceil(x), self.node[_LOW])
        high = jnp.where(chosen & ~upward, jnp.floor(x), self.node[_HIGH])
        return jnp.stack([low, high, x, jnp.clip(x, low, high) - x])

    def enter(self, node: jax.Array, parent: Any, on: jax.Array) -> "Tree":
        """If `on`, search `node` next."""
        node, parent = where(on, (node, parent), (self.node, self.parent))
        return self._replace(node=node, parent=parent)

    def push(
        self, node: jax.Array, parent: jax.Array, estimate: jax.Array, on: jax.Array
    ) -> "Tree":
        """If `on`, keep `node` open."""
        slot = lax.argmax(self.costs[:, _ESTIMATE], 0, jnp.int32)
        cost = jnp.stack([parent, estimate])[None]
        return self._replace(
            open_nodes=with_row(self.open_nodes, slot, node, on),
            costs=jnp.where(on & (self._slots == slot), cost, self.costs),
        )

    def pop(self, cutoff: jax.Array, on: jax.Array) -> tuple["Tree", jax.Array]:
        """If `on`, move to the most promising node below `cutoff`; and whether there was one."""
        costs = jnp.where(self.costs[:, _PARENT, None] < cutoff, self.costs, jnp.inf)
        slot = lax.argmin(costs[:, _ESTIMATE], 0, jnp.int32)
        parent = take(costs, slot)[_PARENT]
        tree = self._replace(costs=jnp.where(on & (self._slots == slot), jnp.inf, costs))
        return tree.enter(take(self.open_nodes, slot), parent, on), parent < jnp.inf

    def restart(self, root: jax.Array, on: jax.Array) -> "Tree":
        """If `on`, drop every node and begin at `root`. The pseudo-costs are kept."""
        return self._replace(costs=jnp.where(on, jnp.inf, self.costs)).enter(root, -jnp.inf, on)

    @property
    def _slots(self) -> jax.Array:
        return jnp.arange(len(self.costs), dtype=jnp.int32)[:, None]


def root_node(low: jax.Array, high: jax.Array, start: jax.Array) -> jax.Array:
    """A node that no branch made."""
    return jnp.stack([low, high, start, jnp.zeros_like(start)])
