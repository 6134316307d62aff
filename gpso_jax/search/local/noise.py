"""Noticing from a descent's own calls that its differences measure noise or rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import materialize_bools
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.slopes import Linear


class Noise(NamedTuple):
    """What is known of the noisiest output."""

    width: jax.Array
    """The share of each value that a difference must span to see through it; 0 if there is none."""
    suspected: jax.Array
    """The outputs in which the latest step showed it. One step alone may be chance."""

    @classmethod
    def unseen(cls, outputs: int) -> "Noise":
        """Before any evidence."""
        return cls(jnp.zeros((), float), jnp.zeros(outputs, bool))

    def spacing(self, usual: jax.Array) -> jax.Array:
        """What stretches the finite differences, if a round would take `usual`."""
        return jnp.maximum(usual, self.width / float(np.finfo(usual.dtype).eps) ** 0.5)

    def seeing(
        self, old: Linear, new: Linear, box: Box, narrow: jax.Array
    ) -> tuple["Noise", jax.Array]:
        """After a step between two points with `narrow` differences; and whether it is new.

        Noise makes slopes that disagree, and promise far more than a step then brings. Rounding
        makes slopes of zero at points whose values differ.
        """
        step = jnp.where(box.integer, 0, new.x - old.x) / box.unit
        probe = (jnp.where(box.integer, 0, box.small_step(new.x)) / box.unit).max()
        slopes = jnp.where(box.integer[None, None], 0, jnp.stack([old.slopes, new.slopes]))
        change, size = new.values - old.values, jnp.maximum(abs(old.values), abs(new.values))
        steepness, (least, most) = abs(slopes).max((0, 2)), settings.NOISE_LEVELS
        level = steepness * probe / size
        promised = (slopes * step[None, None]).sum((0, 2)) / 2
        noisy = abs(promised - change) > settings.NOISY * abs(change)
        noisy &= abs(slopes[0] - slopes[1]).max(1) > steepness / 2
        noisy &= (least < level) & (level < most)
        noisy &= abs(step).max() > settings.NOISY * probe
        same = ((old.x == new.x) & (new.x == box.whole(new.x)) | ~box.integer).all()
        rounded = (steepness == 0) & (abs(change) > least * size) & same
        width = jnp.where(
            noisy & self.suspected, jnp.sqrt(level), jnp.where(rounded, settings.WIDE_DIFFERENCE, 0)
        )
        measuring = narrow & (self.width == 0)
        noticed = materialize_bools(measuring & (width.max() > 0))
        width = jnp.where(noticed, jnp.minimum(width.max(), settings.WIDEST_DIFFERENCE), self.width)
        return Noise(width, noisy & measuring), noticed
