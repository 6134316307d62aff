"""When a local search ends, and where the next one starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.problem.pytree import where
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.surrogate import settings
from gpso_jax.search.surrogate.archive import Archive
from gpso_jax.search.surrogate.grid import one_of
from gpso_jax.search.surrogate.local import Local, Move, Point

_RETURN_EVERY, _NOISY_RETURN_EVERY = 6, 3
"""One round in so many goes back to the best point. Under noise, more calls there still pay."""
_REAL_EVERY = 4
"""One round in so many is no branch, however many are left."""


class Rounds(NamedTuple):
    """What one local search hands to the next."""

    best: Point
    first_cost: jax.Array
    number: jax.Array
    tried: jax.Array
    """The branches from the best point's integers that have had a round: down, and up."""

    @classmethod
    def first(cls, none: Point) -> "Rounds":
        """Before any call."""
        return cls(none, none.outputs[0], jnp.int32(0), jnp.zeros((2, len(none.position)), bool))

    def told(self, found: Point, grid: Box) -> "Rounds":
        """With the best point of a batch."""
        best = self.best.or_better(found)
        moved = (grid.integer & (best.position != self.best.position)).any()
        first = jnp.where(jnp.isnan(self.first_cost), found.outputs[0], self.first_cost)
        return Rounds(best, first, self.number, self.tried & ~moved)

    def stakes(self, local: Local, constraints: Constraints) -> tuple[jax.Array, jax.Array]:
        """The gain that is too small to matter to a search, and how far it is behind the best."""
        outputs, best = local.forecast.outputs, self.best.score
        cost = outputs[0]
        behind = jnp.where(best.feasible, jnp.maximum(cost - best.cost - 2 * local.allowance, 0), 0)
        behind += constraints.penalty(local.forecast.penalties, outputs)
        # A large constant in the cost must not make all gains look small.
        small = settings.SMALL_GAIN * jnp.minimum(abs(cost), abs(cost - self.first_cost))
        small = jnp.maximum(small, 4 * float(np.finfo(cost.dtype).eps) * abs(cost))
        return jnp.maximum(small, settings.CATCHING_UP * behind), behind

    def ends(
        self, local: Local, small: jax.Array, behind: jax.Array, archive: Archive, grid: Box
    ) -> jax.Array:
        """Whether a search has converged, or cannot catch up."""
        centre, leading = local.centre, ~(behind > small)
        patience = 3 + settings.PATIENCE * grid.free * jnp.where(leading, 1, 0.5)
        patience *= jnp.where(leading & (local.allowance > small), settings.NOISY_PATIENCE, 1)
        close = archive.distances(centre.position, grid.unit) < settings.SAME_MINIMUM
        worse = centre.score.cost - 2 * local.allowance > self.best.score.cost + small
        known = (archive.settled & close).any() & worse & centre.score.feasible
        finest = float(np.finfo(small.dtype).eps) ** 0.6
        spent = (local.idle > patience) | (local.radius < finest) | known
        spent |= local.calls > settings.LONGEST_ROUND * (grid.free + 1)
        outside = ((centre.position < local.low) | (centre.position > local.high)).any()
        spent = jnp.where(outside, local.calls > 2, spent & ~local.made(Move.JUMP))
        return spent & ~local.made(Move.SAMPLE)

    def next(self, last: Local, grid: Box, draw: Draws) -> tuple["Rounds", Local]:
        """A branch on one of the best point's integers, a return to it, or a new region."""
        best, number, tried = self.best, self.number + 1, self.tried
        again = Local.at(best, grid)
        anew = Local.at(best.blank(), grid, settings.SAMPLES * (grid.free + 1))
        noisy = last.forecast.noise > settings.SMALL_GAIN * abs(best.score.cost)
        local = where(
            number % jnp.where(noisy, _NOISY_RETURN_EVERY, _RETURN_EVERY) == 0,
            again._replace(radius=again.radius * 0.03 ** draw.uniform(())),
            anew,
        )
        if grid.integer.any():
            x, due = best.position, number % _REAL_EVERY != 0
            left = grid.branches(x) & ~tried
            branch = one_of(left, draw)
            low, high = (
                jnp.where(branch[1], x + 1, grid.low),
                jnp.where(branch[0], x - 1, grid.high),
            )
            branched = again._replace(low=low, high=high, radius=1.4 * again.radius)
            local = where(left.any() & due, branched, local)
            tried = jnp.where(left.any(), tried | branch & due, tried & due)
        return self._replace(number=number, tried=tried), local
