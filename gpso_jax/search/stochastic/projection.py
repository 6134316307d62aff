"""Putting a point on the constraints that have no noise, which an average only comes near."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.space import Space

_MOST_ROWS = 64
"""The points of a generation that the slopes are fitted to."""
_RIDGE = 100
"""In rounding errors of a matrix's trace."""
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
        change = _least_norm(moves, changes - _product(moves, self.slopes.T)).T
        return self._replace(slopes=self.slopes + jnp.where(jnp.isfinite(change), change, 0))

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
        miss = self.miss + _product(self.slopes, ends[1] - ends[0])
        active = jnp.where(np.arange(len(miss)) < inequalities, miss > 0, jnp.isfinite(miss))
        room = jnp.minimum(position - space.low, space.high - position) / width
        freedom = jnp.where(space.integer, 0, jnp.sqrt(jnp.maximum(room, 0)))
        rows = self.slopes * freedom[None]
        length = jnp.sqrt((rows**2).sum(1))
        unit = jnp.where(active & (length > 0), 1 / length, 0)
        right = jnp.where(active, miss * unit, 0)[:, None]
        step = freedom * _least_norm(rows * unit[:, None], right)[:, 0]
        step *= jnp.minimum(_LONGEST / abs(step).max(), 1)
        moved = position - jnp.where(jnp.isfinite(step), step, 0) * width
        return jnp.clip(moved, space.low, space.high)


def _least_norm(matrix: jax.Array, right: jax.Array) -> jax.Array:
    # Rows shorter than √eps show mostly rounding, and are damped.
    ridge = jnp.finfo(matrix.dtype).eps * (1 + _RIDGE * (matrix**2).sum())
    gram = _product(matrix, matrix.T) + ridge * jnp.eye(len(matrix))
    linalg = jax.scipy.linalg  # JAX loads this on first use, and most runs never need it.
    return _product(matrix.T, linalg.cho_solve(linalg.cho_factor(gram), right))


def _in_shares(space: Space, positions: jax.Array) -> jax.Array:
    return jnp.where(space.integer[None], jnp.round(positions), positions) / _width(space)[None]


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _width(space: Space) -> jax.Array:
    return jnp.where(space.high > space.low, space.high - space.low, 1)
