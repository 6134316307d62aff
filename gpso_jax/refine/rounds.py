"""Where the polish looks next.

A round starts from the swarm's leader, from a changed copy of the *base*, or at random. The base is
the best point of the present series of rounds. A series that stops improving is dropped, base and
all, so that no assignment of the integers can capture the run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.pytree import where
from gpso_jax.problem.ranking import Score
from gpso_jax.problem.space import Space
from gpso_jax.refine.slopes import Box
from gpso_jax.refine.tree import root_node

_TACTICS = 8


class Candidate(NamedTuple):
    """A position with its score."""

    position: jax.Array
    score: Score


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
        return self.dice[2] < 0.7

    @property
    def depth_first(self) -> jax.Array:
        """Whether to go back to the latest open node, not the most promising."""
        return self.dice[3] < 0.25

    @property
    def keeps_curvature(self) -> jax.Array:
        """Whether to begin with the Hessian of the round before."""
        return self.dice[4] < 0.5

    @property
    def follows_cost(self) -> jax.Array:
        """Whether to branch first on the integers that the cost depends on most."""
        return self.dice[5] < 0.3

    @property
    def patience(self) -> jax.Array:
        """How much of the way from the best waiting node to the cutoff a dive may go."""
        return 0.3 + 1.0 * self.dice[6]

    @property
    def effort(self) -> jax.Array:
        """How many nodes to search for each integer."""
        return 0.7 + 3.0 * self.dice[7] ** 2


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
    space: Space, series: Series, leader: Candidate, exhausted: jax.Array, draw: Any
) -> tuple[Series, Round, jax.Array]:
    """The series, round and root node after a round that did or did not exhaust its tree."""
    box, size, integers = Box.of(space), space.size, int(space.integer.sum())
    dice = draw.uniform((_TACTICS + 6,))
    follow, fresh, stir, spread, freedom, kick = dice[_TACTICS:]
    stale = series.idle >= 100 + 25 * min(size, 64)
    nothing = Score.worst((), leader.score.excess is not None)
    base = Candidate(series.base.position, where(stale, nothing, series.base.score))
    follows = leader.score.beats(base.score) & ~stale | (follow < 0.1)
    follows &= leader.score.cost != series.followed
    random = ~follows & (stale | (fresh < (0.07 if integers else 0.3)))

    # Near the base: move anything from one real variable to all, by a little or a lot.
    start_low, start_high = space.start_box
    drawn = start_low + (start_high - start_low) * draw.uniform((size,))
    stirred = draw.uniform((size,)) < jnp.exp(-np.log(size).item() * stir) * (
        0.5 if integers else 1
    )
    pull = jnp.minimum(3.0 * jnp.exp(-3.5 * spread), 1)
    x = jnp.where(
        stirred & ~box.integer, base.position + (drawn - base.position) * pull, base.position
    )
    x = jnp.where(follows, leader.position, jnp.where(random, drawn, x))
    x = jnp.clip(box.whole(x), box.low, box.high)
    low, high = box.low, box.high
    if integers:
        free = random | ~follows & (draw.uniform((size,)) < series.share * (0.6 + 0.8 * freedom))
        low, high = (jnp.where(box.integer & ~free, x, bound) for bound in (low, high))
        # Sometimes force one integer off its value, in case the relaxation leads straight back.
        ordinal = np.where(space.integer, np.cumsum(space.integer) - 1, -1).astype(np.int32)
        chosen = (ordinal == draw.integers(integers, ())) & (box.low < box.high)
        chosen &= ~follows & ~random & (kick < 0.3)
        up = (x < box.high) & ((x == box.low) | (kick < 0.3 / 2))
        low = jnp.where(chosen, jnp.where(up, x + 1, box.low), low)
        high = jnp.where(chosen, jnp.where(up, box.high, x - 1), high)

    series = Series(
        base=base,
        followed=jnp.where(follows, leader.score.cost, series.followed),
        idle=jnp.where(stale, 0, series.idle),
        share=jnp.clip(
            series.share + jnp.where(exhausted, 0.04, -0.08),
            0.2,
            0.8,
        ),
    )
    return (
        series,
        Round(x, draw.integers(size, ()), dice[:_TACTICS], ~follows),
        root_node(low, high, x),
    )
