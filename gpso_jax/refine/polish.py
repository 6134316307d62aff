"""Local search beside the swarm: one probe of one point per step, in rounds.

A round starts from the swarm's leader, from a changed copy of the best point of the present
series (its *base*), or at random. It frees some integers, descends, and branches on those that end
between whole values. A series that stops improving is dropped, base and all, so that no assignment
of the integers can capture the run.

The polish only proposes points. They are evaluated with the swarm's, and the run keeps the best of
all, so it cannot make a result worse.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take, where
from gpso_jax.problem.ranking import Score
from gpso_jax.refine import slopes
from gpso_jax.refine.descent import Descent, Verdict, plan, review
from gpso_jax.refine.slopes import Box
from gpso_jax.refine.tree import Tree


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
    spacing: jax.Array
    """Stretches the finite differences. Wide ones see through noise and steps."""
    style: jax.Array
    """Picks the rule for branching."""
    prunes: jax.Array
    """Whether to give up on what cannot beat the base."""


class Polish(NamedTuple):
    """The state of the polish."""

    descent: Descent
    tree: Tree
    round: Round
    neighbours: jax.Array
    base: Candidate
    polished: jax.Array
    """The cost of the last leader that a round started from."""
    nodes: jax.Array
    idle: jax.Array
    """Rounds since the base improved."""


def block_size(problem: Problem, counts: tuple[int, int]) -> int:
    """How many coordinates a round searches. The cap keeps a step linear in the dimension."""
    return min(problem.space.size, 512 if sum(counts) and not problem.host else 128)


def probed(problem: Problem, counts: tuple[int, int]) -> np.ndarray:
    """The coordinates of a block whose slopes take an evaluation each."""
    size, integer = block_size(problem, counts), problem.space.integer
    if not problem.autodiff or (size < len(integer) and integer.any()):
        return np.arange(size)
    return np.flatnonzero(integer)


def start(problem: Problem, counts: tuple[int, int], position: jax.Array, given: bool) -> Polish:
    """A polish that begins at `position`, keeping its integers if the user has `given` it."""
    zero, one = jnp.int32(0), jnp.ones((), position.dtype)
    whole = Box.of(problem.space)
    anchor = jnp.clip(whole.whole(position), whole.low, whole.high)
    round_ = Round(anchor, zero, one, one / 2, jnp.bool_(False))
    block = _Block(problem, block_size(problem, counts), round_)
    box, x = block.box, block.cut(anchor)
    fixed = box.integer & given
    bounds = jnp.where(fixed, x, box.low), jnp.where(fixed, x, box.high)
    return Polish(
        descent=Descent.at(x, sum(counts)),
        tree=Tree.root(*bounds, int(problem.space.integer.sum())),
        round=round_,
        neighbours=box.neighbours(x, 1, True),
        base=Candidate(anchor, Score.worst((), sum(counts) > 0)),
        polished=one * jnp.inf,
        nodes=zero,
        idle=zero,
    )


def probes(problem: Problem, counts: tuple[int, int], polish: Polish) -> jax.Array:
    """The positions to evaluate: the trial point, then its neighbours."""
    block = _Block(problem, len(polish.neighbours), polish.round)
    columns = np.concatenate([[-1], probed(problem, counts)])
    return block.place(
        slopes.star(block.box.whole(polish.descent.plan.x), polish.neighbours, columns)
    )


def advance(
    problem: Problem, polish: Polish, answer: Evaluation, score: Score, leader: Candidate, draw: Any
) -> Polish:
    """Learn from the evaluated probes, and choose the next."""
    counts = answer.ineq.shape[1], answer.eq.shape[1]
    equality = slopes.equality_mask(counts)
    tolerance = jnp.where(equality, problem.tolerance[1], problem.tolerance[0])
    block = _Block(problem, len(polish.neighbours), polish.round)
    box = block.box

    found = take(Candidate(probes(problem, counts, polish), score), score.argbest())
    base = where(found.score.beats(polish.base.score), found, polish.base)
    idle = jnp.where(found.score.clearly_beats(polish.base.score), 0, polish.idle)
    trial = _model(problem, polish, block, answer)
    descent, verdict = review(polish.descent, trial, box, equality, tolerance)
    cost = base.score.cost
    cutoff = jnp.where(base.score.feasible & polish.round.prunes, cost - 1e-6 * abs(cost), jnp.inf)
    tree, onward, over, x = _branch(problem, polish, descent, verdict, box, cutoff, draw)
    nodes = polish.nodes + (onward | over)

    back, resume, waiting = tree.back(cutoff)
    integers = min(int(problem.space.integer.sum()), len(x))
    ends = over & ~(waiting & (nodes < 10 + 3 * integers))
    polish = polish._replace(base=base, idle=idle, nodes=nodes)
    following, (low, high), first = _next_round(problem, polish, leader, draw)
    polish = where(ends, following, polish)
    tree = tree._replace(
        low=jnp.where(ends, low, jnp.where(over, back.low, tree.low)),
        high=jnp.where(ends, high, jnp.where(over, back.high, tree.high)),
        depth=jnp.where(ends, 0, jnp.where(over, back.depth, tree.depth)),
    )
    box = _Block(problem, len(x), polish.round).box
    moved = onward | over
    descent = descent._replace(
        hessian=jnp.where(ends, 0, descent.hessian),
        radius=jnp.where(ends, 0.25, jnp.where(moved, 1.0, descent.radius)),
        fresh=over,
        forced=descent.forced | moved,
        age=jnp.where(moved, 0, descent.age),
        strikes=jnp.where(moved, 0, descent.strikes),
    )
    jump = jnp.clip(jnp.where(ends, first, resume), tree.low, tree.high)
    planned = jax.lax.cond(
        over,
        lambda: descent.plan._replace(x=jump),
        lambda: plan(descent, box, (tree.low, tree.high), equality, tolerance),
    )
    upward = draw.uniform(x.shape) < 0.5
    return polish._replace(
        descent=descent._replace(plan=planned),
        tree=tree,
        neighbours=box.neighbours(planned.x, polish.round.spacing, upward),
    )


class _Block:
    """The coordinates that a round searches: all of them, unless there are very many."""

    def __init__(self, problem: Problem, size: int, round_: Round) -> None:
        self.anchor, total = round_.anchor, problem.space.size
        self.index = None
        if size < total:
            self.index = (round_.offset + jnp.arange(size, dtype=jnp.int32)) % total
        self.box = Box(*map(self.cut, Box.of(problem.space)))

    def cut(self, position: Any) -> Any:
        return position if self.index is None else jnp.asarray(position)[self.index]

    def place(self, points: jax.Array) -> jax.Array:
        if self.index is None:
            return points
        return jnp.tile(self.anchor, (len(points), 1)).at[:, self.index].set(points)


def _model(problem: Problem, polish: Polish, block: _Block, answer: Evaluation) -> slopes.Linear:
    box, x = block.box, polish.descent.plan.x
    centre, table = box.whole(x), slopes.table(problem, answer)
    columns = probed(problem, (answer.ineq.shape[1], answer.eq.shape[1]))
    rates = slopes.differences(box, centre, polish.neighbours, table[1:] - table[:1], columns)
    if problem.autodiff:
        exact = slopes.derivatives(problem, box, centre, block.place)
        rates = jnp.where(box.integer[None], rates, exact)
    return slopes.extended(box, x, table[0], rates)


def _branch(
    problem: Problem,
    polish: Polish,
    descent: Descent,
    verdict: Verdict,
    box: Box,
    cutoff: jax.Array,
    draw: Any,
) -> tuple[Tree, jax.Array, jax.Array, jax.Array]:
    """The tree after any branching; whether the node has a child; whether it ends without one."""
    tree, x, cost = polish.tree, descent.here.x, descent.here.values[0]
    relaxed = (box.integer & (tree.low < tree.high)).any()
    hopeless = verdict.feasible & (cost - jnp.where(relaxed, 3, 30) * verdict.gain > cutoff)
    old = descent.age > 40 + 12 * len(x)
    over = verdict.failed | hopeless
    if not problem.space.integer.any():
        return tree, jnp.bool_(False), over | verdict.converged | old, x

    room = jnp.where(cutoff < jnp.inf, 0.1 * (cutoff - cost), 1e-3 * abs(cost))
    settled = verdict.converged | verdict.feasible & (verdict.gain <= room)
    onward = relaxed & ~over & ~descent.forced & (settled | (descent.age >= 10))
    over |= ~onward & (verdict.converged | old)

    fraction = x - jnp.floor(x)
    distance = jnp.where(
        box.integer & (tree.low < tree.high), jnp.minimum(fraction, 1 - fraction), 0
    )
    between = distance > 1e-5
    style, noise = polish.round.style, draw.uniform(x.shape)
    diving = style < 0.5
    priority = jnp.where(diving, fraction, distance) * (1 + 0.5 * noise)
    chosen = jnp.arange(len(x), dtype="int32") == jnp.argmax(
        jnp.where(between, priority, -1)
    ).astype("int32")
    up = diving | (draw.uniform(x.shape) < fraction)
    splits = onward & between.any()
    tree = tree.split(x, jnp.where(verdict.feasible, cost, -jnp.inf), chosen, up, splits)
    # With every integer whole, fix them and finish the real variables.
    fixed = onward & ~splits & box.integer
    tree = tree._replace(
        low=jnp.where(fixed, jnp.round(x), tree.low), high=jnp.where(fixed, jnp.round(x), tree.high)
    )
    return tree, onward, over, x


def _next_round(
    problem: Problem, polish: Polish, leader: Candidate, draw: Any
) -> tuple[Polish, tuple[jax.Array, jax.Array], jax.Array]:
    """The state at the start of a new round, with its bounds and first point."""
    space, whole = problem.space, Box.of(problem.space)
    size, integers = space.size, int(space.integer.sum())
    kind, share, stir, kick, width, style, follow, spread = draw.uniform((8,))
    stale = polish.idle >= 10 + 1 * min(size, 64)
    base = Candidate(
        polish.base.position,
        where(stale, Score.worst((), leader.score.excess is not None), polish.base.score),
    )
    follows = (leader.score.cost != polish.polished) & (
        leader.score.beats(base.score) & ~stale | (follow < 0.1)
    )
    random = ~follows & (stale | (kind < 0.1))

    start_low, start_high = space.start_box
    drawn = start_low + (start_high - start_low) * draw.uniform((size,))
    # Change some real variables by up to their whole range, and free some integers.
    stirred = draw.uniform((size,)) < ((1 / size) ** stir) * (0.5 if integers else 1)
    pulled = base.position + (drawn - base.position) * jnp.minimum(3.0 * 0.03**spread, 1)
    x = jnp.where(stirred & ~whole.integer, pulled, base.position)
    x = jnp.where(follows, leader.position, jnp.where(random, drawn, x))
    x = jnp.clip(whole.whole(x), whole.low, whole.high)
    low, high = whole.low, whole.high
    if integers:
        free = random | ~follows & (draw.uniform((size,)) < 0.2 + 0.7 * share)
        low, high = (jnp.where(whole.integer & ~free, x, bound) for bound in (low, high))
        # Sometimes force one integer off its value, in case the relaxation leads straight back.
        chosen = (
            jnp.arange(size)
            == jnp.asarray(np.flatnonzero(space.integer))[draw.integers(integers, ())]
        )
        chosen &= ~follows & ~random & (kick < 0.5) & (whole.low < whole.high)
        up = (x < whole.high) & ((x == whole.low) | (kick < 0.5 / 2))
        low = jnp.where(chosen, jnp.where(up, x + 1, whole.low), low)
        high = jnp.where(chosen, jnp.where(up, whole.high, x - 1), high)

    spacing = jnp.where(
        width < 0.1, 1e-2 / float(np.finfo(x.dtype).eps) ** 0.5, 10 ** (2 * width - 1)
    )
    round_ = Round(x, draw.integers(size, ()), spacing, style, ~follows)
    block = _Block(problem, len(polish.neighbours), round_)
    following = polish._replace(
        round=round_,
        base=base,
        polished=jnp.where(follows, leader.score.cost, polish.polished),
        nodes=jnp.int32(0),
        idle=jnp.where(stale, 0, polish.idle + 1),
    )
    return following, (block.cut(low), block.cut(high)), block.cut(x)
