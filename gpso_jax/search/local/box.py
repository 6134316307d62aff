"""The space as the local searches see it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.space import Space
from gpso_jax.search.local import settings


class Box(NamedTuple):
    """The coordinates that a local search works in."""

    low: Any
    high: Any
    integer: Any
    unit: Any
    """The length that slopes and steps are measured in."""

    @classmethod
    def of(cls, space: Space, least_integer_unit: float = 0) -> "Box":
        """The box of positions, with integers ending on whole values."""
        low = jnp.where(space.integer, space.lower, space.low)
        high = jnp.where(space.integer, space.upper, space.high)
        start_low, start_high = space.start_box
        width = jnp.minimum(start_high - start_low, high - low)
        width = jnp.maximum(width, (least_integer_unit * space.integer).astype(width.dtype))
        return cls(low, high, space.integer, jnp.where(width > 0, width, 1))

    @property
    def movable(self) -> jax.Array:
        """Which variables are not fixed by their bounds."""
        return self.high > self.low

    @property
    def free(self) -> jax.Array:
        """How many variables are not fixed by their bounds."""
        return self.movable.sum(dtype=self.low.dtype)

    def snapped(self, points: jax.Array) -> jax.Array:
        """The nearest points of the box whose integers are whole."""
        points = jnp.where(self.integer[None], jnp.round(points), points)
        return jnp.clip(jnp.nan_to_num(points), self.low[None], self.high[None])

    def branches(self, point: jax.Array) -> jax.Array:
        """Which integers can go down from a point, and which up."""
        return jnp.stack([point > self.low, point < self.high]) & self.integer[None]

    def whole(self, x: jax.Array) -> jax.Array:
        """`x` with its integers rounded."""
        return jnp.where(self.integer, jnp.round(x), x)

    def small_step(self, x: jax.Array) -> jax.Array:
        """The step of a finite difference."""
        return float(np.finfo(x.dtype).eps) ** 0.5 * jnp.maximum(
            abs(x), settings.TYPICAL_SIZE * self.unit
        )

    def neighbours(self, x: jax.Array, spacing: Any, upward: Any) -> jax.Array:
        """Where to probe each coordinate. An integer at a whole value looks `upward` or down."""
        centre = self.whole(x)
        real = jnp.minimum(spacing * self.small_step(x), (self.high - self.low) / 4)
        up = jnp.where(abs(x - centre) > 10 * settings.WHOLE, x > centre, upward)
        step = jnp.where(self.integer, jnp.where(up, 1, -1).astype(x.dtype), real)
        fits = (self.low <= centre + step) & (centre + step <= self.high)
        return jnp.clip(jnp.where(fits, centre + step, centre - step), self.low, self.high)
