"""How many scenarios a generation gets, and how wide it stays, by how much noise there is.

Both answer to the agreement between two halves of the scenarios on the order of the points, much as
in the uncertainty handling of Hansen et al. (IEEE Transactions on Evolutionary Computation, 2009).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.sampling import ranks
from gpso_jax.problem.pytree import take
from gpso_jax.problem.ranking import Score

_FEWEST = 1.2
"""The least mean number of scenarios, so that some generations have two halves to compare."""
_AGREEMENT = 0.7
"""Below this, the order owes too much to chance."""
_GROWTH, _DECAY = 1.4, 0.95
"""What the number of scenarios is then multiplied by, and otherwise. It falls slowly, because a
rare event leaves most generations in agreement."""
_POOR = 0.5
"""Below this agreement, the points are also drawn further apart."""
_FLOOR = 2.0
"""Where there is doubt, the spread falls no faster than this over the steps made, as the gain of
a stochastic approximation does."""
_WIDEST, _HOLD = 0.15, 0.9
"""The most that the spread is held at, and what is left of that in the next generation."""
_NARROW = 1e-3
"""Points within this share of each range have converged, and only more scenarios can tell more."""


class Pace(NamedTuple):
    """What the next generation should be like."""

    scenarios: jax.Array
    """On average."""
    owed: jax.Array
    """The fraction of a scenario that the generations so far have had too few."""
    least: jax.Array
    """The least spread, as a share of a range."""

    @classmethod
    def first(cls) -> "Pace":
        """That of a search without noise."""
        return cls(jnp.full((), _FEWEST, float), jnp.zeros(()), jnp.zeros(()))

    @property
    def due(self) -> jax.Array:
        """The whole number of scenarios."""
        return jnp.floor(self.scenarios + self.owed)

    def next(
        self, agreed: jax.Array, blind: jax.Array, spread: jax.Array, steps: jax.Array, size: int
    ) -> "Pace":
        """After a generation with this agreement and spread, at so many steps, in `size` variables.

        `blind` says that noise hides a constraint.
        """
        doubted, narrow = agreed < _AGREEMENT, (spread > 0) & (spread < _NARROW)
        factor = jnp.where(doubted | blind | narrow, _GROWTH, jnp.where(agreed > 0, _DECAY, 1))
        # However noisy the functions are, the search needs generations to move and to learn.
        most = _FEWEST + steps / (10 + 4 * size)
        lacking = jnp.where(doubted & (self.due > 2), _POOR - agreed, 0)
        lacking = jnp.where(blind, jnp.maximum(lacking, _POOR), lacking)
        # It takes a distribution longer to narrow again in more variables.
        wider = jnp.where(lacking > 0, spread * jnp.exp(7 * lacking / (10 + size)), 0)
        least = jnp.maximum(wider, jnp.where(doubted, _FLOOR / (steps + 10), 0))
        return Pace(
            scenarios=jnp.clip(factor * self.scenarios, _FEWEST, most),
            owed=(self.scenarios + self.owed) % 1,
            least=jnp.maximum(jnp.minimum(least, _WIDEST), _HOLD * self.least),
        )


def agreement(halves: Score, both: jax.Array) -> jax.Array:
    """Spearman's correlation over the points that have a score in both halves; NaN if none has."""
    middle = (both.sum(dtype=float) + 1) / 2
    even, odd = (jnp.where(both, ranks(take(halves, half), both) - middle, 0) for half in (0, 1))
    lengths = jnp.maximum(jnp.sqrt((even**2).sum() * (odd**2).sum()), 1)
    return jnp.where(both.any(), (even * odd).sum() / lengths, jnp.nan)
