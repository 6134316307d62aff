"""Noticing from a descent's own calls that its differences measure noise or rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import once
from gpso_jax.refine import settings
from gpso_jax.refine.slopes import Box, Linear


class Noise(NamedTuple):
    """What is known of the noisiest output."""

    width: jax.Array
    """The share of each value that a difference must span to see through it; 0 if there is none."""
    suspected: jax.Array
    """Whether the latest step showed it. One step alone may be chance."""

    @classmethod
    def unseen(cls) -> "Noise":
        """Before any evidence."""
        return cls(jnp.zeros((), float), jnp.bool_(False))

    def spacing(self, usual: jax.Array) -> jax.Array:
        """What stretches the finite differences, if a round would take `usual`."""
        return jnp.maximum(usual, self.width / float(np.finfo(usual.dtype).eps) ** 0.5)

    def seeing(
        self, old: Linear, new: Linear, box: Box, narrow: jax.Array
    ) -> tuple["Noise", jax.Array]:
        """After a step between two points with `narrow` differences; and whether it is new.

        Noise makes slopes that promise far more than a step then brings. Rounding makes slopes of
        zero at points whose values differ.
        """
        step = jnp.where(box.integer, 0, new.x - old.x) / box.unit
        probe = jnp.where(box.integer, 0, box.small_step(new.x)) / box.unit
        slopes = jnp.where(box.integer, 0, jnp.stack([old.slopes, new.slopes]))
        change, steepness = new.values - old.values, abs(slopes).max(2).min(0)
        error = abs((slopes * step).sum((0, 2)) / 2 - change)
        length, size = abs(step).max(), jnp.maximum(abs(old.values), abs(new.values))
        level = steepness * probe.max() / size
        noisy = (error > settings.NOISY * abs(change)) & (level > settings.LEAST_NOISE)
        noisy &= (error > steepness * length / settings.NOISY) & (
            length > settings.NOISY * probe.max()
        )
        same = ((old.x == new.x) | ~box.integer).all()
        rounded = ~slopes.any((0, 2)) & (abs(change) > 0) & same
        width = jnp.where(noisy, jnp.sqrt(level), settings.WIDE_DIFFERENCE * rounded).max()
        width = jnp.where(
            narrow & (self.width == 0), jnp.minimum(width, settings.WIDEST_DIFFERENCE), 0
        )
        noticed = once((width > 0) & (self.suspected | rounded.any()))
        return Noise(jnp.where(noticed, width, self.width), width > 0), noticed
