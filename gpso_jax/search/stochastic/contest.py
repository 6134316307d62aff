"""Comparing the recommended point with challengers that no mean of positions would find.

A challenger is the recommended point with another label of one `Choice`, or a point of `x0`. Now
and then a step evaluates the challengers beside the recommended point, under one scenario. Those
whose lower confidence bound is least get the rows, as in a race.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.engine.searcher import StartSpec
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take, where
from gpso_jax.problem.ranking import score
from gpso_jax.problem.space import Space

_FEWEST = 3
"""The comparisons from which a challenger is judged."""
_ERRORS = 2.5
"""The standard errors that make a confidence bound."""
_CAUTION = 12.0
"""The further standard errors that a challenger must win by, before they shrink with its count."""
_OFTEN, _SELDOM = 4, 16
"""The steps from one comparison to the next: while a challenger may be better, and otherwise."""
_LOST = 12
"""A recommended point that was infeasible in this many steps in a row loses to a feasible `x0`."""


class Standing(NamedTuple):
    """A row for each challenger: every label of every `Choice`, and then each point of `x0`."""

    tries: jax.Array
    answers: jax.Array
    gap: jax.Array
    """The mean of its cost less that of the recommended point."""
    variance: jax.Array
    """That of a single gap."""
    recent: jax.Array
    """The mean of the last two or three gaps."""
    constraints: jax.Array
    """The means of its own constraints."""

    def added(self, values: jax.Array, base: jax.Array, fading: jax.Array) -> "Standing":
        """With one more scenario. The latest gap has `fading` times a plain mean's weight."""
        gap = jnp.where(jnp.isfinite(base), values[:, 0] - base, 0)
        gain, change = fading / (self.answers + fading), gap - self.gap
        new = Standing(
            tries=self.tries,
            answers=self.answers + 1,
            gap=self.gap + gain * change,
            variance=(1 - gain) * (self.variance + gain * change**2),
            recent=self.recent + jnp.maximum(gain, 0.4) * (gap - self.recent),
            constraints=self.constraints + gain[:, None] * (values[:, 1:] - self.constraints),
        )
        return where(jnp.isfinite(values).all(1), new, self)._replace(tries=self.tries + 1)

    @property
    def error(self) -> jax.Array:
        """The standard error of `gap`."""
        return jnp.sqrt(self.variance / jnp.maximum(self.answers - 1, 1))

    def is_feasible(self, problem: Problem, variance: jax.Array, inequalities: int) -> jax.Array:
        """Which have mostly succeeded and are safely feasible, given the constraints' variance."""
        doubt = _ERRORS * jnp.sqrt(variance[None] / jnp.maximum(self.answers, 1)[:, None])
        ineq, eq = self.constraints + doubt, abs(self.constraints) + doubt
        worst = Outputs(self.gap, ineq[:, :inequalities], eq[:, inequalities:])
        is_known = (self.answers >= _FEWEST) & (2 * self.answers > self.tries)
        return is_known & score(problem, worst).feasible


class Contest(NamedTuple):
    """The state of the comparisons."""

    standing: Standing
    starts: jax.Array
    """The positions of `x0`, filled up with rows of NaN."""
    labels_fixed: jax.Array
    """Whether the search has stopped choosing labels, and leaves them to the comparisons."""
    is_due: jax.Array
    """Whether the waiting step is a comparison."""
    since: jax.Array
    """The steps since the last comparison."""
    infeasible: jax.Array
    """The latest steps in a row in which the recommended point was not feasible."""
    winner: jax.Array
    """The row of `starts` that beats the recommended point, or −1."""

    @classmethod
    def of(cls, space: Space, spec: StartSpec, rows: int) -> "Contest | None":
        """For steps of so many rows. None if there can be no challenger."""
        labels = len(_labels(space)[0])
        if not (labels or spec.given):
            return None
        room = (rows - 1) // (2 if labels else 1)
        starts = jnp.full((room, space.size), jnp.nan, float)
        starts = starts.at[: len(spec.x0)].set(spec.x0[:room]) if spec.given else starts
        count, no, zero = labels + room, jnp.bool_(False), jnp.int32(0)
        standing = Standing._make([*jnp.zeros((5, count)), jnp.zeros((count, sum(spec.counts)))])
        return cls(standing, starts, no, no, zero, zero, jnp.int32(-1))

    def positions(self, space: Space, recommended: jax.Array, rows: int) -> jax.Array:
        """The rows of a comparison: the recommended point, and then challengers."""
        chosen = self._chosen(space, recommended, rows)
        columns, labels = _labels(space)
        found = jnp.broadcast_to(recommended, (len(chosen), space.size))
        if len(labels):
            column, label = take((jnp.asarray(columns), jnp.asarray(labels, float)), chosen)
            found = jnp.where(
                column[:, None] == jnp.arange(space.size)[None], label[:, None], found
            )
        start = self.starts[jnp.maximum(chosen - len(labels), 0)]
        start = jnp.where(jnp.isnan(start), recommended[None], start)
        found = where(chosen >= len(labels), start, found)
        return jnp.broadcast_to(recommended, (rows, space.size)).at[1 : 1 + len(chosen)].set(found)

    def compared(self, space: Space, recommended: jax.Array, values: jax.Array) -> "Contest":
        """Once the rows of `positions` have these costs and constraints."""
        chosen, labels = self._chosen(space, recommended, len(values)), len(_labels(space)[0])
        # The recommended point improves, so its early gaps to `x0` must fade.
        fading, old = jnp.where(chosen < labels, 1.0, 3.0), take(self.standing, chosen)
        new = old.added(values[1 : 1 + len(chosen)], values[0, 0], fading)
        new = where(self._is_open(space, recommended)[chosen], new, old)
        standing = jax.tree.map(lambda whole, part: whole.at[chosen].set(part), self.standing, new)
        return self._replace(standing=standing)

    def relabelled(
        self, space: Space, recommended: jax.Array, feasible: jax.Array
    ) -> tuple["Contest", jax.Array]:
        """The contest and the recommended point, once the best label has taken its place."""
        (columns, labels), standing = _labels(space), self.standing
        if not len(labels):
            return self, recommended
        # The margin against luck vanishes, so that in the end the best mean wins.
        bound = standing.gap + standing.error * _CAUTION / jnp.maximum(standing.answers, 1)
        bound = jnp.where(feasible & self._is_open(space, recommended), bound, 0)[: len(labels)]
        best = bound.argmin()
        column, label = jnp.asarray(columns)[best], jnp.asarray(labels, float)[best]
        same = jnp.pad(columns == column, (0, len(self.starts)))
        former = same & ~self._is_open(space, recommended)
        # Gaps are now measured from the winner. Those of other variables count for less.
        new = standing._replace(gap=standing.gap - jnp.where(same, standing.gap[best], 0))
        swapped = take(standing, best[None])
        swapped = swapped._replace(gap=-swapped.gap, constraints=0 * swapped.constraints)
        new = where(former, swapped, new)
        weight = jnp.where(same, 1, 0.5)
        new = new._replace(tries=weight * new.tries, answers=weight * new.answers)
        won = self._replace(standing=new), recommended.at[column].set(label)
        return where(bound[best] < 0, won, (self, recommended))

    def scheduled(
        self, space: Space, recommended: jax.Array, feasible: jax.Array, was_feasible: jax.Array
    ) -> "Contest":
        """After any step: whether `x0` leads, and whether the next step is a comparison."""
        standing, labels = self.standing, len(_labels(space)[0])
        is_open, is_start = self._is_open(space, recommended), np.arange(len(feasible)) >= labels
        infeasible = jnp.where(was_feasible, 0, self.infeasible + 1)
        # Fading weights leave about half the scenarios, and a few need a wider bound.
        errors = 1.4 * _ERRORS + _CAUTION / jnp.maximum(standing.answers - 1, 1) ** 2
        is_cheaper = (standing.gap + errors * standing.error < 0) & (standing.recent < 0)
        leads = is_start & feasible & (is_cheaper | (infeasible >= _LOST))
        winner = jnp.where(leads, standing.gap, jnp.inf).argmin() - labels
        hopeful = jnp.where(is_start, standing.gap, self._lower_bound()) < 0
        hopeful = (hopeful & feasible) | (standing.tries < _FEWEST)
        period = jnp.where((is_open & hopeful).any(), _OFTEN, _SELDOM)
        period = jnp.where(self.labels_fixed & is_choice(space).all(), 1, period)
        since = jnp.where(self.is_due, 0, self.since) + 1
        return self._replace(
            is_due=(since >= period) & is_open.any(),
            since=since,
            infeasible=infeasible,
            winner=jnp.where(leads.any(), winner, -1).astype(jnp.int32),
        )

    def _is_open(self, space: Space, recommended: jax.Array) -> jax.Array:
        """Which challengers take part now."""
        columns, labels = _labels(space)
        others = self.labels_fixed & (abs(recommended[columns] - labels.astype(float)) > 0.5)
        return jnp.concatenate([others, ~jnp.isnan(self.starts[:, 0])])

    def _lower_bound(self) -> jax.Array:
        return self.standing.gap - _ERRORS * self.standing.error

    def _chosen(self, space: Space, recommended: jax.Array, rows: int) -> jax.Array:
        """The challengers for a step: the points of `x0`, the untried, and then the likeliest."""
        standing, labels = self.standing, len(_labels(space)[0])
        urgency = jnp.where(2 * standing.answers > standing.tries, _FEWEST, _FEWEST + 1)
        urgency = jnp.where(standing.tries < _FEWEST, standing.tries, urgency).at[labels:].set(-1)
        urgency = jnp.where(self._is_open(space, recommended), urgency, jnp.inf)
        return jnp.lexsort((self._lower_bound(), urgency))[: rows - 1]


def is_choice(space: Space) -> np.ndarray:
    """Which coordinates are the index of a `Choice`."""
    return np.isin(np.arange(space.size), _labels(space)[0])


def _labels(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The coordinate and the index of every label of every `Choice`."""
    pairs, column = [], 0
    for slot, table in zip(space.slots, space.tables, strict=True):
        values = slot.labels if table is None else () if slot.stepped else table
        pairs += [(column, index) for index in range(0 if values is None else len(values))]
        column += math.prod(slot.shape)
    columns, labels = np.array(pairs, np.int32).reshape(-1, 2).T
    return columns, labels
