"""Finite differences that are taken a batch of coordinates at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.search.local.box import Box
from gpso_jax.search.local.slopes import Linear
from gpso_jax.search.local.stencil import Stencil, picked, replaced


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

    def measured(self, box: Box, table: jax.Array) -> tuple["Gauge", Linear, jax.Array]:
        """The gauge after the values of a batch, the model at `x`, and whether it is complete."""
        probes, done = len(table) - 1, self.done + 1
        stencil, batches = self.stencil(box, probes), self._batches(probes)
        rates = stencil.slopes(table, box.unit)
        side = (jnp.arange(2, dtype=jnp.int32) == self.done // batches)[:, None, None]
        sides = jnp.where(
            side, replaced(self.sides, stencil.columns, jnp.stack([rates, rates])), self.sides
        )
        model = Linear(self.x, table[0], jnp.where(self.central, sides.mean(0), sides[0]))
        complete = done >= jnp.where(self.central, 2 * batches, batches)
        return self._replace(sides=sides, done=done), model, complete

    def _batches(self, probes: int) -> int:
        return -(-len(self.x) // probes)

    def stencil(self, box: Box, probes: int) -> Stencil:
        """The next batch: `x`, and a neighbour for each of `probes` coordinates."""
        batches = self._batches(probes)
        first = jnp.minimum(self.done % batches * probes, len(self.x) - probes)
        forward = box.neighbours(self.x, self.spacing, True)
        backward = self.x - (forward - self.x)
        back = (self.done >= batches) & (box.low <= backward) & (backward <= box.high)
        columns = first + jnp.arange(probes, dtype=jnp.int32)
        return Stencil(self.x, columns, picked(jnp.where(back, backward, forward), columns))
