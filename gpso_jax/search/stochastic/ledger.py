"""Sums over the scenarios of one generation. A scenario is a step's key, which all rows share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_VOID = 0.25
"""What a step counts for in which every call failed, since its key may be to blame."""


class Ledger(NamedTuple):
    """Arrays have a row for each point, and a column for the cost and for each constraint.

    A leading axis of 2 keeps the even scenarios apart from the odd ones.
    """

    gaps: jax.Array
    """Σ (value − base). Whatever a scenario does to all points alike is not in them, so it does no
    harm if a point misses one."""
    counts: jax.Array
    """In how many scenarios each point gave all its values."""
    bases: jax.Array
    """Σ base: the values of each scenario's cheapest point."""
    scenarios: jax.Array
    steps: jax.Array

    @classmethod
    def empty(cls, rows: int, columns: int) -> "Ledger":
        """Of no scenario."""
        nothing = jnp.zeros(())
        gaps, counts = jnp.zeros((2, rows, columns)), jnp.zeros((2, rows))
        return cls(gaps, counts, jnp.zeros(columns), nothing, nothing)

    def added(self, values: jax.Array) -> "Ledger":
        """With one more scenario."""
        whole = jnp.isfinite(values).all(1)
        base = jnp.where(whole.any(), values[jnp.where(whole, values[:, 0], jnp.inf).argmin()], 0)
        own = whole[None] & (jnp.arange(2, dtype=float) == self.scenarios % 2)[:, None]
        return Ledger(
            gaps=self.gaps + jnp.where(own[..., None], (values - base[None])[None], 0),
            counts=self.counts + own.astype(float),
            bases=self.bases + base,
            scenarios=self.scenarios + whole.any().astype(float),
            steps=self.steps + jnp.where(whole.any(), 1, _VOID),
        )

    @property
    def sound(self) -> jax.Array:
        """Which points have succeeded in at least half of the scenarios."""
        return 2 * self.counts.sum(0) >= jnp.maximum(self.scenarios, 1)

    def means(self) -> jax.Array:
        """Over the even scenarios, the odd ones and all. Costs are relative to one another."""
        gaps, counts = (jnp.concatenate([part, part.sum(0)[None]]) for part in self[:2])
        level = self.bases.at[0].set(0) / jnp.maximum(self.scenarios, 1)
        return gaps / jnp.maximum(counts, 1)[..., None] + level[None, None]


class Scatter(NamedTuple):
    """How much each constraint varies from one scenario to the next."""

    variance: jax.Array
    pairs: jax.Array
    """The pairs of scenarios that it rests on."""
    last: jax.Array
    """The constraints in the scenario before; NaN if those were other points."""
    lowest: jax.Array
    """The least that each has ever been, if that is below 0."""

    @classmethod
    def unknown(cls, rows: int, constraints: int) -> "Scatter":
        """Before any scenario."""
        nothing = jnp.zeros(constraints)
        return cls(nothing, jnp.zeros(()), jnp.full((rows, constraints), jnp.nan), nothing)

    def added(self, values: jax.Array) -> "Scatter":
        """With one more scenario. Early ones, which were far from the optimum, fade."""
        change = values - self.last
        both = jnp.isfinite(change).all(1, keepdims=True)
        squares = (jnp.where(both, change, 0) ** 2).sum(0) / jnp.maximum(both.sum(dtype=float), 1)
        gain = jnp.where(both.any(), 3 / (self.pairs + 3), 0)
        variance = self.variance + gain * (squares / 2 - self.variance)
        lowest = jnp.fmin(self.lowest, jnp.where(values < 0, values, 0).min(0))
        return Scatter(variance, self.pairs + both.any().astype(float), values, lowest)

    @property
    def exact(self) -> jax.Array:
        """Which constraints have shown no noise."""
        return (self.variance == 0) & (self.pairs > 0)

    def moved(self) -> "Scatter":
        """For new points."""
        return self._replace(last=jnp.full_like(self.last, jnp.nan))
