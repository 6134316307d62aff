"""Judging the point of a stochastic run, by fresh calls that had no say in choosing it.

Now and then a run leaves its search alone for a few steps, and fills their batches with the point
that the searcher recommends, each row under a key of its own. The mean of these calls replaces the
run's best, whether it is better or worse. The last such audit is the longest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.problem.pytree import where
from gpso_jax.problem.ranking import Score

FEWEST_CALLS = 24
"""From this many on, two standard errors cover a normal mean more than 94% of the time."""
FINAL_SHARE = 12
"""The last audit takes one step in this many."""
_SMALL_RUN_SHARE = 4
"""In a short run it takes up to one in this many, to reach `FEWEST_CALLS`."""
_SHARE = 100
"""Any other audit lasts one in this many of the steps so far."""
_GAP_SHARE, _LEAST_GAP = 8, 4
"""The search then goes on for one in 8 of the steps so far, and at least for 4 shortest audits."""


class Tally(NamedTuple):
    """The mean and scatter of calls at one point. Arrays have the columns of `Outputs.table`."""

    calls: jax.Array
    answers: jax.Array
    """The calls that gave all their values."""
    mean: jax.Array
    squares: jax.Array
    """The summed squares of their distances from the mean."""

    @classmethod
    def empty(cls, columns: int) -> "Tally":
        """Of no calls."""
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(columns), jnp.zeros(columns))

    def added(self, rows: jax.Array) -> "Tally":
        """With more calls, by the pairwise update of Chan, Golub and LeVeque."""
        whole = jnp.isfinite(rows).all(1)
        new = whole.sum(dtype=float)
        # Measured from a value that occurred, so that equal values have a scatter of exactly 0.
        origin = jnp.where(self.answers > 0, self.mean, jnp.nan_to_num(rows[whole.argmax()]))
        offsets = jnp.where(whole[:, None], rows - origin[None], 0)
        shift, count = offsets.sum(0) / jnp.maximum(new, 1), self.answers + new
        within = (jnp.where(whole[:, None], offsets - shift[None], 0) ** 2).sum(0)
        share = new / jnp.maximum(count, 1)
        squares = self.squares + within + shift**2 * self.answers * share
        return Tally(self.calls + len(rows), count, origin + share * shift, squares)

    def estimate(self) -> tuple[jax.Array, jax.Array]:
        """The means and their standard errors: NaN and ∞ unless most calls succeeded."""
        sound = (2 * self.answers > self.calls) & (self.answers > 1)
        error = jnp.sqrt(self.squares / (self.answers * (self.answers - 1)))
        return jnp.where(sound, self.mean, jnp.nan), jnp.where(sound, error, jnp.inf)


class Audit(NamedTuple):
    """The latest audit. It is under way while the run has made fewer steps than `until`."""

    vector: jax.Array
    tally: Tally
    until: jax.Array
    final: jax.Array
    """Whether it was begun to end the run."""
    record: Score
    """The best score of the other audits. Only `patience` reads it."""
    idle: jax.Array
    """The steps from that audit to the latest of them."""
    stream: jax.Array
    """The two words that all keys of the run come from."""

    @classmethod
    def none(cls, vector: jax.Array, counts: tuple[int, int], stream: jax.Array) -> "Audit":
        """Before the first."""
        tally, never = Tally.empty(1 + sum(counts)), jnp.int32(0)
        record = Score.worst((), sum(counts) > 0)
        return cls(vector, tally, never, jnp.bool_(False), record, never, stream)

    def begun(self, condition: Any, vector: jax.Array, until: Any, final: Any) -> "Audit":
        """A new audit if `condition`, else this one."""
        tally = Tally.empty(len(self.tally.mean))
        new = self._replace(vector=vector, tally=tally, until=until, final=final)
        return where(condition, new, self)

    def keys(self, steps: jax.Array, size: int) -> jax.Array:
        """The words of a key for each row of a step. No other step has any of them.

        The rows of a search share one, so that their differences owe less to chance.
        """
        rows = jnp.where(steps < self.until, jnp.arange(size, dtype=jnp.uint32), 0)
        counter = self.stream[1] + steps.astype(jnp.uint32) * size + rows
        return jnp.stack([jnp.broadcast_to(self.stream[0], size), counter], 1)


class Calendar(NamedTuple):
    """When a run of `iterations` steps after the first, with `size` points in each, is audited."""

    iterations: Any
    size: int

    @property
    def shortest(self) -> int:
        """The steps that make `FEWEST_CALLS`."""
        return -(-FEWEST_CALLS // self.size)

    @property
    def closing(self) -> jax.Array:
        """How many steps precede the last audit."""
        steps = self.iterations + 1
        least = jnp.clip(steps // _SMALL_RUN_SHARE, 1, self.shortest + 1)
        return steps - jnp.maximum(steps // FINAL_SHARE, least)

    def early_end(self, steps: jax.Array) -> jax.Array:
        """When a last audit is over that a stopping rule begins now."""
        length = jnp.maximum(steps // FINAL_SHARE, 2 * self.shortest)
        return jnp.where(length < self.closing - steps, steps + length, self.iterations + 1)

    def next(self, audit: Audit, steps: jax.Array, vector: jax.Array) -> Audit:
        """The audit after so many steps: a new one of `vector`, if one is due."""
        planned = steps <= self.iterations
        closing = planned & (steps >= self.closing)
        gap = jnp.maximum(audit.until // _GAP_SHARE, _LEAST_GAP * self.shortest)
        due = steps - audit.until >= jnp.where(audit.until == 0, 1, gap)
        due &= ~planned | (self.closing - steps > 2 * _LEAST_GAP * self.shortest)
        until = steps + jnp.maximum(steps // _SHARE, self.shortest)
        return audit.begun(
            jnp.where(closing, ~audit.final | (steps >= audit.until), due),
            vector,
            jnp.where(closing, self.iterations + 1, until),
            closing,
        )
