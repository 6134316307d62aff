"""Where a local search looks next: iterated local search, with large neighbourhoods for integers.

A round starts from another searcher's leader, from a perturbed copy of the incumbent, or at random.
An incumbent that stops improving is forgotten.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import materialize_bools
from gpso_jax.engine.searcher import Candidate, SearchContext, StartSpec
from gpso_jax.problem.pytree import where
from gpso_jax.problem.ranking import Score
from gpso_jax.problem.space import Space
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.settings import Odds
from gpso_jax.search.local.tree import root_node


class Tactics(NamedTuple):
    """How one round searches."""

    spacing: jax.Array
    """Stretches the finite differences."""
    diving: jax.Array
    random_branch_direction: jax.Array
    trusting: jax.Array
    by_slope: jax.Array
    effort: jax.Array
    """How many nodes to search for each integer."""
    zoom: jax.Array
    """The least share of its range that a variable is measured by."""

    @classmethod
    def of(cls, uniform: jax.Array, odds: Odds) -> "Tactics":
        """The tactics that six uniform numbers stand for."""
        width, rule, trust, slope, effort, zoom = uniform
        eps = float(np.finfo(uniform.dtype).eps)
        _, least, most = settings.NODES_PER_ROUND
        # Steps vary from round to round, since no one size suits every function.
        usual = 0.1 + 3 * width**2
        return cls(
            spacing=jnp.where(width < odds.wide, settings.WIDE_DIFFERENCE / eps**0.5, usual),
            diving=rule < odds.dive,
            random_branch_direction=rule < odds.dive + odds.toss,
            trusting=trust < odds.trust,
            by_slope=slope < odds.by_slope,
            effort=least + (most - least) * effort**2,
            zoom=jnp.where(zoom < odds.zoom, eps ** (1.5 * zoom / odds.zoom), 1),
        )


class Round(NamedTuple):
    """What stays the same through a round."""

    anchor: jax.Array
    """The whole position that it starts from, of which it may search only a block."""
    offset: jax.Array
    """Where that block starts."""
    tactics: Tactics
    prunes: jax.Array
    """Whether to give up on what cannot beat the incumbent."""

    def box(self, space: Space) -> Box:
        """The space, with lengths measured at this round's scale."""
        box, x = Box.of(space), self.anchor
        unit = jnp.clip(settings.ZOOM_MARGIN * abs(x), self.tactics.zoom * box.unit, box.unit)
        # A variable on a bound says nothing of its scale.
        inside = ~box.integer & (box.low < x) & (x < box.high)
        return box._replace(unit=jnp.where(inside, unit, box.unit))


class History(NamedTuple):
    """What passes from one round to the next."""

    incumbent: Candidate
    """The best point since the last one was forgotten."""
    record: Score
    """The best that it has ever seen or started from."""
    followed: jax.Array
    """The cost of the last leader that a round started from."""
    idle: jax.Array
    """Steps since the incumbent improved."""
    freed: jax.Array
    """About what share of the integers a round frees."""

    def seeing(self, found: Candidate) -> "History":
        """The history after a step whose best point was `found`."""
        return self._replace(
            incumbent=self.incumbent.or_better(found),
            record=where(found.score.beats(self.record), found.score, self.record),
            idle=jnp.where(found.score.clearly_beats(self.incumbent.score), 0, self.idle + 1),
        )

    def cutoff(self, round_: Round) -> jax.Array:
        """The cost that a round must be able to beat, or else is given up."""
        score = self.incumbent.score
        return jnp.where(score.feasible & round_.prunes, score.to_beat, jnp.inf)


class Block:
    """The coordinates that a round searches: all of them, unless there are very many."""

    def __init__(self, space: Space, size: int, round_: Round) -> None:
        self.anchor, self.index = round_.anchor, None
        if size < space.size:
            self.index = (round_.offset + jnp.arange(size, dtype=jnp.int32)) % space.size
        self.box = Box(*map(self.cut, round_.box(space)))

    def cut(self, positions: Any) -> Any:
        """The block's coordinates of whole positions."""
        return positions if self.index is None else jnp.asarray(positions)[..., self.index]

    def place(self, points: jax.Array) -> jax.Array:
        """The whole positions of a batch of the block's points."""
        if self.index is None:
            return points
        return jnp.tile(self.anchor, (len(points), 1)).at[:, self.index].set(points)


def first_round(space: Space, spec: StartSpec, draw: Draws) -> tuple[History, Round, jax.Array]:
    """The history, round and root node of a start. The integers of the user's `x0` are kept."""
    box = Box.of(space)
    x = jnp.clip(box.whole(spec.positions(1, draw)[0]), box.low, box.high)
    low, high = (jnp.where(box.integer & spec.given, x, bound) for bound in (box.low, box.high))
    worst, half = Score.worst((), spec.constrained), jnp.full((), 0.5, x.dtype)
    history = History(Candidate(x, worst), worst, worst.cost, jnp.int32(0), half)
    round_ = Round(x, jnp.int32(0), Tactics.of(jnp.full(6, half), Odds()), jnp.bool_(True))
    return history, round_, root_node(low, high, x)


def next_round(
    space: Space,
    history: History,
    context: SearchContext,
    exhausted: jax.Array,
    block: tuple[jax.Array, int],
    odds: Odds,
    draw: Draws,
) -> tuple[History, Round, jax.Array]:
    """The history, round and root node after a round that did or did not exhaust its tree.

    `block` is the offset and the size of the block to search.
    """
    box, size, mixed = Box.of(space), space.size, space.integer.any()
    follow, anywhere, extent, strength = draw.uniform((4,))
    fixed_steps, steps_each, counted = settings.STALE_STEPS
    stale = materialize_bools(history.idle >= fixed_steps + steps_each * min(size, counted))
    nothing = Score.worst((), history.record.excess is not None)
    incumbent = history.incumbent._replace(score=where(stale, nothing, history.incumbent.score))
    leader = where(context.best.score.beats(history.record), context.best, context.lead)
    follows = leader.score.beats(incumbent.score) & ~stale | (follow < odds.follow)
    follows = materialize_bools(follows & (leader.score.cost != history.followed))
    random = ~follows & (stale | (anywhere < (odds.random_if_mixed if mixed else odds.random)))

    start_low, start_high = space.start_box
    drawn = start_low + (start_high - start_low) * draw.uniform((size,))
    # Near the incumbent, move anything from one real variable to all; with integers, half as many.
    chance = jnp.exp(-math.log(block[1]) * extent) * (0.5 if mixed else 1)
    perturbed = ~box.integer & (draw.uniform((size,)) < chance)
    pull = jnp.minimum(settings.PULL[0] * jnp.exp(-settings.PULL[1] * strength), 1)
    near = incumbent.position + (drawn - incumbent.position) * jnp.where(perturbed, pull, 0)
    x = jnp.where(random, drawn, near)
    if block[1] < size:  # What the round cannot search, it must not spoil.
        inside = (jnp.arange(size, dtype=jnp.int32) - block[0]) % size < block[1]
        x = jnp.where(inside, x, incumbent.position)
    x = jnp.clip(box.whole(jnp.where(follows, leader.position, x)), box.low, box.high)

    low, high = box.low, box.high
    if mixed:
        around = _neighbourhood(box, x, history.freed, odds, draw)
        fixed = tuple(jnp.where(box.integer, x, bound) for bound in (low, high))
        low, high = where(follows, fixed, where(random, (low, high), around))
    freed = history.freed + settings.FREED_STEP * jnp.where(exhausted, 1.0, -2.0)
    history = History(
        incumbent=incumbent,
        record=where(follows & leader.score.beats(history.record), leader.score, history.record),
        followed=jnp.where(follows, leader.score.cost, history.followed),
        idle=jnp.where(stale, 0, history.idle),
        freed=jnp.clip(freed, *settings.FREED_SHARE),
    )
    round_ = Round(x, block[0], Tactics.of(draw.uniform((6,)), odds), prunes=~follows)
    return history, round_, root_node(low, high, x)


def _neighbourhood(
    box: Box, x: jax.Array, share: jax.Array, odds: Odds, draw: Draws
) -> tuple[jax.Array, ...]:
    """Bounds that free a `share` of the integers, give or take 40%, and hold the others at `x`."""
    integers = int(box.integer.sum())
    freedom, kick = draw.uniform((2,))
    free = draw.uniform(x.shape) < share * (0.6 + 0.8 * freedom) + 1 / integers
    low, high = (jnp.where(box.integer & ~free, x, bound) for bound in (box.low, box.high))
    ordinal = np.where(box.integer, np.cumsum(box.integer) - 1, -1).astype(np.int32)
    chance = odds.kick + 1 / (1 + integers)
    kicked = (ordinal == draw.integers(integers, ())) & (box.low < box.high) & (kick < chance)
    up = (x < box.high) & ((x == box.low) | (kick < chance / 2))
    return (
        jnp.where(kicked, jnp.where(up, x + 1, box.low), low),
        jnp.where(kicked, jnp.where(up, box.high, x - 1), high),
    )
