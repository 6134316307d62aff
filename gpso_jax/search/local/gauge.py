"""Finite differences that are taken a batch of coordinates at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gpso_jax.search.local.slopes import Box, Linear, finite


class Gauge(NamedTuple):
    """The slopes at `x`, while they are measured in batches of `probes` coordinates."""

    x: jax.Array
    sides: jax.Array
    """The forward differences so far, then the backward ones."""
    done: jax.Array
    """How many batches have been evaluated."""
    spacing: jax.Array
    central: jax.Array
    """Whether to take both sides."""

    @classmethod
    def at(cls, x: jax.Array, rows: int, spacing: jax.Array) -> "Gauge":
        """Forward differences of `rows` values."""
        return cls(x, jnp.zeros((2, rows, len(x))), jnp.int32(0), spacing, jnp.bool_(False))

    def points(self, box: Box, probes: int) -> jax.Array:
        """The next batch: `x`, and then a neighbour for each of its coordinates."""
        columns, probed = self._probed(box, probes)
        moved = columns[:, None] == jnp.arange(len(self.x), dtype=jnp.int32)[None]
        return jnp.vstack([self.x, jnp.where(moved, probed[:, None], self.x[None])])

    def measured(self, box: Box, table: jax.Array) -> tuple["Gauge", Linear, jax.Array]:
        """The gauge after the values of a batch, the model at `x`, and whether it is complete."""
        probes, done = len(table) - 1, self.done + 1
        (columns, probed), batches = self._probed(box, probes), self._batches(probes)
        lengths = (probed - self.x[columns]) / box.unit[columns]
        rates = finite((table[1:] - table[:1]).T / lengths[None])
        corner = (self.done // batches, jnp.int32(0), columns[0])
        sides = lax.dynamic_update_slice(self.sides, rates[None], corner)
        model = Linear(self.x, table[0], jnp.where(self.central, sides.mean(0), sides[0]))
        complete = done >= jnp.where(self.central, 2 * batches, batches)
        return self._replace(sides=sides, done=done), model, complete

    def _batches(self, probes: int) -> int:
        return -(-len(self.x) // probes)

    def _probed(self, box: Box, probes: int) -> tuple[jax.Array, jax.Array]:
        """The coordinates of the next batch, and the values that they are probed at."""
        batches = self._batches(probes)
        first = jnp.minimum(self.done % batches * probes, len(self.x) - probes)
        forward = box.neighbours(self.x, self.spacing, True)
        backward = self.x - (forward - self.x)
        back = (self.done >= batches) & (box.low <= backward) & (backward <= box.high)
        probed = lax.dynamic_slice_in_dim(jnp.where(back, backward, forward), first, probes)
        return first + jnp.arange(probes, dtype=jnp.int32), probed
