"""Points that differ from a centre in one coordinate each, and the slopes that they give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import finite


class Stencil(NamedTuple):
    """A centre and its probes. Probe i moves the coordinate `columns[i]` to `values[i]`."""

    centre: jax.Array
    columns: Any
    values: jax.Array

    @classmethod
    def of(cls, centre: jax.Array, neighbours: jax.Array, columns: np.ndarray) -> "Stencil":
        """The stencil that moves these coordinates, in rising order, to their `neighbours`."""
        return cls(centre, columns, picked(neighbours, columns))

    @property
    def points(self) -> jax.Array:
        """The centre and then the probes, in rows."""
        columns = jnp.pad(jnp.asarray(self.columns, "int32"), (1, 0), constant_values=-1)
        moved = columns[:, None] == jnp.arange(len(self.centre), dtype="int32")[None]
        return jnp.where(moved, jnp.pad(self.values, (1, 0))[:, None], self.centre[None])

    def slopes(self, table: jax.Array, unit: jax.Array) -> jax.Array:
        """Each output's slope per `unit` toward each probe, or 0 where the probe failed.

        `table` has the outputs at `points`.
        """
        lengths = (self.values - picked(self.centre, self.columns)) / picked(unit, self.columns)
        return finite((table[1:] - table[:1]).T / lengths[None])

    def by_coordinate(self, by_probe: jax.Array) -> jax.Array:
        """A matrix with a column for each probe, widened with zeros to one for each coordinate."""
        zeros = jnp.zeros((len(by_probe), len(self.centre)), by_probe.dtype)
        return replaced(zeros, self.columns, by_probe)


def picked(array: Any, columns: Any) -> jax.Array:
    """These columns of an array. If they are all of them, they must be in order."""
    return array if len(columns) == array.shape[-1] else jnp.asarray(array)[..., columns]


def replaced(array: jax.Array, columns: Any, values: jax.Array) -> jax.Array:
    """The array with new values in the columns that `picked` would give."""
    return values if len(columns) == array.shape[-1] else array.at[..., columns].set(values)
