"""One quasi-Newton descent with a line search, as moves from one batch to the next.

A batch either measures the slopes at a trial point, or tries many step lengths. While the length
α = 1 serves, the line search is skipped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.backend.linear import dot
from gpso_jax.problem.pytree import where
from gpso_jax.search.local import line_search, settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.curvature import Pairs
from gpso_jax.search.local.direction import direction
from gpso_jax.search.local.gauge import Gauge
from gpso_jax.search.local.merit import merit
from gpso_jax.search.local.slopes import Linear
from gpso_jax.search.local.termination import is_negligible
from gpso_jax.search.local.trust_region import reach


class Progress(NamedTuple):
    """What a batch meant for a walk."""

    accepted: jax.Array
    """The trial is the new iterate, and its slopes are complete."""
    gain: jax.Array
    """By how much it lowered the merit function; 0 if it was no step."""
    stalled: jax.Array
    """Not even a line search helped."""
    undefined: jax.Array
    """There is no value at the start."""


class Walk(NamedTuple):
    """The state of one descent."""

    iterate: Linear
    """xₖ, with its values and slopes."""
    previous: jax.Array
    """The values at the iterate before. Under constraints a trial need only beat the worse."""
    step: jax.Array
    """pₖ, the direction."""
    gauge: Gauge
    """The trial point."""
    length: jax.Array
    """Its α; 0 if it is a start, or the iterate measured again."""
    searched: jax.Array
    """Whether that came from a line search."""
    line: jax.Array
    """The longest α of the line search that is waiting; 0 if the gauge is."""
    multipliers: jax.Array
    penalties: jax.Array
    stalls: jax.Array
    age: jax.Array

    @classmethod
    def at(cls, x: jax.Array, constraints: int, spacing: jax.Array) -> "Walk":
        """A descent that will start by probing `x`."""
        gauge, values = Gauge.at(x, 1 + constraints, spacing), jnp.zeros(1 + constraints)
        zero, rows, count = values[0], values[1:], jnp.int32(0)
        iterate, step = Linear(x, values, gauge.sides[0]), jnp.zeros_like(x)
        return cls(
            iterate, values, step, gauge, zero, jnp.bool_(False), zero, rows, rows, count, count
        )

    def points(self, box: Box, probes: int) -> jax.Array:
        """The next batch."""
        lengths = line_search.lengths(self.line, 1 + probes)
        line = jax.vmap(lambda length: self._along(box, length))(lengths)
        return jnp.where(self.line > 0, line, self.gauge.stencil(box, probes).points)

    def judged(
        self, table: jax.Array, complete: jax.Array, box: Box, constraints: Constraints
    ) -> tuple["Walk", Progress]:
        """The walk after the values of a batch, as far as the line search decides it."""
        merits = merit(table, self.penalties, constraints)
        known = jnp.stack([self.iterate.values, self.previous])
        current, previous = merit(known, self.penalties, constraints)
        searching, forced = self.line > 0, self.length == 0
        better = merits[0] < (jnp.maximum(current, previous) if len(self.penalties) else current)
        good = jnp.isfinite(table[0]).all() & (forced | better)
        accepted, rejected = ~searching & good & complete, ~searching & ~good
        gain = jnp.where(accepted & ~forced, current - merits[0], 0)

        tried = line_search.lengths(self.line, len(table))
        length = line_search.best_length(tried, merits, current)
        shorter = searching & (length == 0) & (tried[-1] > 2 * settings.SHORTEST_LINE)
        stalled = searching & (length == 0) & ~shorter | rejected & self.searched
        stalled |= accepted & ~forced & is_negligible(gain, current)

        walk = where(searching, self._trying(box, length, searched=True), self)
        failed = jnp.where(shorter, tried[-1], self.length)
        walk = walk._replace(line=jnp.where(shorter | rejected, failed / 2, walk.line))
        return walk, Progress(accepted, gain, stalled, rejected & forced)

    def secant(self, found: Linear, box: Box) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The pair s and y of the step to `found`, and whether α = 1 would have served for it."""
        weights, s = jnp.append(1, self.multipliers), (found.x - self.iterate.x) / box.unit
        y = jnp.where(s == 0, 0, dot(weights, found.slopes - self.iterate.slopes))
        ideal = -self.length * dot(dot(weights, self.iterate.slopes), s) / dot(s, y)
        return s, y, (ideal > 1 / settings.UNIT_STEP) & (ideal < settings.UNIT_STEP)

    def onward(
        self,
        found: Linear,
        gain: jax.Array,
        direct: jax.Array,
        pairs: Pairs,
        box: Box,
        constraints: Constraints,
    ) -> "Walk":
        """The walk from a new iterate: `direct` to α = 1, or else by a line search."""
        step, multipliers = direction(found, pairs, self.multipliers, box, constraints.equality)
        kept = settings.PENALTY_DECAY * self.penalties
        walk = self._replace(
            iterate=found,
            previous=jnp.where(gain > 0, self.iterate.values, found.values),
            step=step / jnp.maximum(abs(step * box.unit) / reach(box, found.x), 1).max(),
            line=jnp.full_like(self.line, settings.LONGEST_LINE),
            multipliers=multipliers,
            penalties=jnp.maximum(settings.PENALTY_MARGIN * abs(multipliers), kept),
            stalls=jnp.where(gain > settings.CLEAR_GAIN * abs(found.values[0]), 0, self.stalls),
            age=self.age + 1,
        )
        return where(direct, walk._trying(box, jnp.ones_like(gain), searched=False), walk)

    def in_doubt(self, box: Box, uniform: jax.Array) -> "Walk":
        """The walk as it measures the iterate again, on both sides and at a new spacing."""
        least, most = settings.SPACINGS
        gauge = self.gauge._replace(
            spacing=least * (most / least) ** uniform, central=jnp.bool_(True)
        )
        walk = self._replace(gauge=gauge, stalls=self.stalls + 1)
        return walk._trying(box, jnp.zeros_like(uniform), searched=False)

    def _along(self, box: Box, length: jax.Array) -> jax.Array:
        return jnp.clip(self.iterate.x + length * self.step * box.unit, box.low, box.high)

    def _trying(self, box: Box, length: jax.Array, searched: bool) -> "Walk":
        gauge = self.gauge._replace(x=self._along(box, length), done=jnp.int32(0))
        return self._replace(
            gauge=gauge, length=length, searched=jnp.bool_(searched), line=jnp.zeros_like(length)
        )
