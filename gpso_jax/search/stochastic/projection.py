"""Putting a point on the constraints that have no noise, which an average only comes near."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import dot
from gpso_jax.problem.space import Space
from gpso_jax.search.local import gauss_newton

_MOST_ROWS = 64
"""The points of a generation that the slopes are fitted to."""
_LONGEST = 0.05
"""The longest move, as a share of a range."""


class Projection(NamedTuple):
    """A linear model of the constraints, in coordinates that run from 0 to 1."""

    slopes: jax.Array
    position: jax.Array
    miss: jax.Array
    """The constraints at `position`."""

    @classmethod
    def unknown(cls, constraints: int, size: int) -> "Projection":
        """Before any evaluation."""
        return cls(jnp.zeros((constraints, size)), jnp.zeros(size), jnp.full(constraints, jnp.nan))

    def refitted(
        self, space: Space, positions: jax.Array, values: jax.Array, sound: jax.Array
    ) -> "Projection":
        """With the least change to the slopes that fits the sound rows, as in Broyden's method."""
        positions, values, sound = (part[:_MOST_ROWS] for part in (positions, values, sound))
        points, origin = _in_shares(space, positions), sound.argmax()
        moves, changes = (
            jnp.where(sound[:, None], part - part[origin][None], 0) for part in (points, values)
        )
        return self._replace(slopes=gauss_newton.broyden(self.slopes, moves, changes))

    def reach(self, space: Space, positions: jax.Array) -> jax.Array:
        """How much each constraint changes over the typical distance between these points."""
        distance = jnp.sqrt(_in_shares(space, positions).var(0).mean())
        return distance * jnp.sqrt((self.slopes**2).sum(1))

    def seen(self, space: Space, position: jax.Array, miss: jax.Array) -> "Projection":
        """The model through one more point. A NaN in `miss` leaves those slopes alone."""
        pairs = jnp.stack([self.position, position]), jnp.stack([self.miss, miss])
        return Projection(self.refitted(space, *pairs, jnp.ones(2, bool)).slopes, position, miss)

    def onto(self, space: Space, position: jax.Array, inequalities: int) -> jax.Array:
        """A Gauss-Newton step onto the known constraints. Coordinates near a bound move least."""
        width, ends = _width(space), _in_shares(space, jnp.stack([self.position, position]))
        miss = self.miss + dot(self.slopes, ends[1] - ends[0])
        room = jnp.minimum(position - space.low, space.high - position) / width
        freedom = jnp.where(space.integer, 0, jnp.sqrt(jnp.maximum(room, 0)))
        equality = np.arange(len(miss)) >= inequalities
        rows, residuals = gauss_newton.violated(self.slopes * freedom[None], miss, equality)
        step = freedom * gauss_newton.step(rows, residuals)
        moved = position + step * jnp.minimum(_LONGEST / abs(step).max(), 1) * width
        return jnp.clip(moved, space.low, space.high)


def _in_shares(space: Space, positions: jax.Array) -> jax.Array:
    return jnp.where(space.integer[None], jnp.round(positions), positions) / _width(space)[None]


def _width(space: Space) -> jax.Array:
    return jnp.where(space.high > space.low, space.high - space.low, 1)
