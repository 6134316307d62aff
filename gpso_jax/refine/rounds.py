"""Where the polish looks next.

A round starts from the swarm's leader, from a changed copy of the *base*, or at random. The base is
the best point of the present series of rounds. A series that stops improving is dropped, base and
all, so that no assignment of the integers can capture the run.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.engine.searcher import Candidate
from gpso_jax.problem.pytree import where
from gpso_jax.problem.ranking import Score
from gpso_jax.problem.space import Space
from gpso_jax.refine.slopes import Box
from gpso_jax.refine.tree import root_node

_TACTICS = 5


class Round(NamedTuple):
    """What stays the same through a round."""

    anchor: jax.Array
    """The whole position, of which a round may search only a block."""
    offset: jax.Array
    """Where that block starts."""
    dice: jax.Array
    """Uniform numbers that pick the round's tactics, so that no one tactic must suit a problem."""
    prunes: jax.Array
    """Whether to give up on what cannot beat the base."""

    @property
    def spacing(self) -> jax.Array:
        """Stretches the finite differences. Wide ones see through noise and steps."""
        wide = 1e-2 / float(np.finfo(self.dice.dtype).eps) ** 0.5
        return jnp.where(self.dice[0] < 0.1, wide, 0.1 + 3 * self.dice[0] ** 2)

    @property
    def style(self) -> jax.Array:
        """Picks the rule for branching."""
        return self.dice[1]

    @property
    def trusting(self) -> jax.Array:
        """Whether to prune on the local model's word, which is right for convex problems."""
        return self.dice[2] < 0.8

    @property
    def follows_cost(self) -> jax.Array:
        """Whether to branch first on the integers that the cost depends on most."""
        return self.dice[3] < 0.3

    @property
    def effort(self) -> jax.Array:
        """How many nodes to search for each integer. Many short rounds beat a few long ones."""
        return 0.7 + 1.5 * self.dice[4] ** 2


class Series(NamedTuple):
    """What passes from one round to the next."""

    base: Candidate
    followed: jax.Array
    """The cost of the last leader that a round started from."""
    idle: jax.Array
    """Steps since the base improved."""
    share: jax.Array
    """About what share of the integers a round frees."""


class Block:
    """The coordinates that a round searches: all of them, unless there are very many."""

    def __init__(self, space: Space, size: int, round_: Round) -> None:
        self.anchor, self.index = round_.anchor, None
        if size < space.size:
            self.index = (round_.offset + jnp.arange(size, dtype=jnp.int32)) % space.size
        self.box = Box(*map(self.cut, Box.of(space)))

    def cut(self, positions: Any) -> Any:
        """The block's coordinates of whole positions."""
        return positions if self.index is None else jnp.asarray(positions)[..., self.index]

    def place(self, points: jax.Array) -> jax.Array:
        """The whole positions of a batch of the block's points."""
        if self.index is None:
            return points
        return jnp.tile(self.anchor, (len(points), 1)).at[:, self.index].set(points)


def first_round(
    space: Space, position: jax.Array, given: bool, constrained: bool
) -> tuple[Series, Round, jax.Array]:
    """A start at `position`, keeping its integers if the user has `given` it."""
    box, dtype = Box.of(space), position.dtype
    x = jnp.clip(box.whole(position), box.low, box.high)
    low, high = (jnp.where(box.integer & given, x, bound) for bound in (box.low, box.high))
    base = Candidate(x, Score.worst((), constrained))
    series = Series(base, jnp.full((), jnp.inf, dtype), jnp.int32(0), jnp.full((), 0.5, dtype))
    round_ = Round(x, jnp.int32(0), jnp.full(_TACTICS, 0.5, dtype), jnp.bool_(True))
    return series, round_, root_node(low, high, x)


def next_round(
    space: Space,
    series: Series,
    leader: Candidate,
    exhausted: jax.Array,
    block: tuple[jax.Array, int],
    draw: Any,
) -> tuple[Series, Round, jax.Array]:
    """The series, round and root node after a round that did or did not exhaust its tree.

    `block` is the offset and the size of the block to search.
    """
    box, size, mixed = Box.of(space), space.size, space.integer.any()
    follow, fresh, stir, spread = draw.uniform((4,))
    stale = series.idle >= 100 + 25 * min(size, 64)
    nothing = Score.worst((), leader.score.excess is not None)
    base = Candidate(series.base.position, where(stale, nothing, series.base.score))
    follows = leader.score.beats(base.score) & ~stale | (follow < 0.1)
    follows &= leader.score.cost != series.followed
    random = ~follows & (stale | (fresh < (0.12 if mixed else 0.3)))

    # Near the base: move anything from one real variable to all, by a little or a lot.
    start_low, start_high = space.start_box
    drawn = start_low + (start_high - start_low) * draw.uniform((size,))
    chance = jnp.exp(-math.log(block[1]) * stir) * (0.5 if mixed else 1)
    stirred = ~box.integer & (draw.uniform((size,)) < chance)
    pull = jnp.where(stirred, jnp.minimum(3 * jnp.exp(-3.5 * spread), 1), 0)
    x = jnp.where(random, drawn, base.position + (drawn - base.position) * pull)
    if block[1] < size:  # What the round cannot search, it must not spoil.
        inside = (jnp.arange(size, dtype=jnp.int32) - block[0]) % size < block[1]
        x = jnp.where(inside, x, base.position)
    x = jnp.clip(box.whole(jnp.where(follows, leader.position, x)), box.low, box.high)

    low, high = box.low, box.high
    if mixed:
        near = _neighbourhood(box, x, series.share, draw)
        fixed = tuple(jnp.where(box.integer, x, bound) for bound in (low, high))
        low, high = where(follows, fixed, where(random, (low, high), near))
    series = Series(
        base=base,
        followed=jnp.where(follows, leader.score.cost, series.followed),
        idle=jnp.where(stale, 0, series.idle),
        # Aim for neighbourhoods that can be searched to the end two times in three.
        share=jnp.clip(series.share + jnp.where(exhausted, 0.04, -0.08), 0.2, 0.8),
    )
    round_ = Round(x, block[0], draw.uniform((_TACTICS,)), prunes=~follows)
    return series, round_, root_node(low, high, x)


def _neighbourhood(box: Box, x: jax.Array, share: jax.Array, draw: Any) -> tuple[jax.Array, ...]:
    """Bounds that free about a `share` of the integers, and hold the others at `x`."""
    integers = int(box.integer.sum())
    freedom, kick = draw.uniform((2,))
    free = draw.uniform(x.shape) < share * (0.6 + 0.8 * freedom) + 1 / integers
    low, high = (jnp.where(box.integer & ~free, x, bound) for bound in (box.low, box.high))
    # Sometimes force one integer off its value, in case the relaxation leads straight back.
    ordinal = np.where(box.integer, np.cumsum(box.integer) - 1, -1).astype(np.int32)
    chance = 0.2 + 1 / (1 + integers)
    kicked = (ordinal == draw.integers(integers, ())) & (box.low < box.high) & (kick < chance)
    up = (x < box.high) & ((x == box.low) | (kick < chance / 2))
    return (
        jnp.where(kicked, jnp.where(up, x + 1, box.low), low),
        jnp.where(kicked, jnp.where(up, box.high, x - 1), high),
    )
