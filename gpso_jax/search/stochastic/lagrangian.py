"""Constraints that hold on average, by an augmented Lagrangian (Nocedal and Wright, 17.3 and 17.4).

A multiplier sums up what its constraint was missed by, over all generations. So the search settles
where the constraint's mean is 0, though no single generation can tell where that is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.problem import Problem
from gpso_jax.problem.ranking import Score

_PENALTY = 0.6
"""The penalty at a miss of one width, in spreads of the Lagrangian."""
_LEAST = 0.3
"""Where the Lagrangian is flat, as in a linear program, this share of λ's own term stands in."""
_RATE = 0.25
"""The share of the textbook step that λ takes, since the centre needs generations to follow."""
_BAND = 2.5
"""Beyond so many widths a point ranks as infeasible, however wrong λ still is."""
_FARTHEST = 2.0
"""A miss of more widths than this moves a multiplier no faster."""


class Lagrangian(NamedTuple):
    """Arrays have an entry for each constraint, the inequalities first."""

    multiplier: jax.Array
    """λ."""
    penalty: jax.Array
    """μ."""
    spread: jax.Array
    """How far the constraint's values lay apart in the last generation."""
    doubt: jax.Array
    """The standard error of each of these values."""

    def score(self, problem: Problem, values: jax.Array, inequalities: int) -> Score:
        """For rows of a cost and its constraints. Points far outside rank last, as ever."""
        cost, miss, signed = values[:, 0], values[:, 1:], self._signed(inequalities)
        # A multiplier would settle between two whole numbers, so there the feasible come first.
        strict = signed & problem.space.integer.any()
        band = jnp.where(strict | (self.spread == 0), problem.tolerance[0], _BAND * self._width)
        excess = jnp.maximum(jnp.where(signed[None], miss, abs(miss)) - band[None], 0).sum(1)
        slack = -self.multiplier / jnp.maximum(self.penalty, jnp.finfo(cost.dtype).tiny)
        miss = jnp.maximum(miss, jnp.where(signed, slack, -jnp.inf)[None])
        terms = miss * (self.multiplier[None] + self.penalty[None] / 2 * miss)
        # Points that are equally far outside tie, or the cost would lead on across a plateau.
        merit = cost + jnp.where(strict[None], 0, terms).sum(1)
        return Score(jnp.where(excess > 0, 0, merit), excess)

    def updated(
        self,
        values: jax.Array,
        sound: jax.Array,
        doubt: jax.Array,
        reach: jax.Array,
        inequalities: int,
    ) -> "Lagrangian":
        """After a generation, whose first row is its centre.

        μ is set so that the penalty varies among the points about as much as the rest of the
        Lagrangian does, whatever their units. `reach` is the spread that a round generation would
        show. Without it a large μ would flatten the generation, which would raise μ again.
        """
        miss, limits = values[:, 1:], jnp.finfo(values.dtype)
        plain = values[:, :1] + (miss * self.multiplier[None]).sum(1, keepdims=True)
        spread = _spread(miss, sound)
        new = self._replace(
            spread=jnp.where(spread > 0, jnp.maximum(spread, reach), 0), doubt=doubt
        )
        # No more than the cost's own spread, or each multiplier would drive up the others.
        scale = jnp.minimum(_spread(plain, sound), _spread(values[:, :1], sound))
        scale = jnp.maximum(scale, _LEAST * abs(self.multiplier) * new._width)
        wanted = _PENALTY * jnp.maximum(scale, limits.tiny**0.25) / new._width**2
        smoothed = jnp.where(self.penalty > 0, self.penalty**0.8 * wanted**0.2, wanted)
        penalty = jnp.where((wanted < limits.max**0.75) & (new.spread > 0), smoothed, self.penalty)
        centre, far = jnp.where(sound[0], miss[0], _mean(miss, sound)), _FARTHEST * new._width
        multiplier = self.multiplier + _RATE * penalty * jnp.clip(centre, -far, far)
        least = jnp.where(self._signed(inequalities), 0, -(limits.max**0.5))
        return new._replace(
            multiplier=jnp.clip(multiplier, least, limits.max**0.5), penalty=penalty
        )

    @property
    def blind(self) -> jax.Array:
        """Whether the points lie too close together to show where a binding constraint runs."""
        return ((self.spread < self.doubt) & (self.multiplier != 0)).any()

    @property
    def _width(self) -> jax.Array:
        """How much each constraint varies, for either reason."""
        return jnp.hypot(self.spread, self.doubt)

    def _signed(self, inequalities: int) -> np.ndarray:
        return np.arange(len(self.multiplier)) < inequalities


def _mean(rows: jax.Array, sound: jax.Array) -> jax.Array:
    return jnp.where(sound[:, None], rows, 0).sum(0) / jnp.maximum(sound.sum(dtype=float), 1)


def _spread(rows: jax.Array, sound: jax.Array) -> jax.Array:
    """Each column's mean absolute deviation, which is exactly 0 on a plateau."""
    rows -= rows[sound.argmax()][None]
    return _mean(abs(rows - _mean(rows, sound)[None]), sound)
