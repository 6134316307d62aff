"""Local search beside the swarm: branch and bound around SQP, one trial point per step.

The polish only proposes points. They are evaluated with the swarm's, and the run keeps the best of
all, so it cannot make a result worse.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import when
from gpso_jax.engine.searcher import Batch, Brief, Candidate, News, Searcher
from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, where
from gpso_jax.problem.space import Space
from gpso_jax.refine import slopes
from gpso_jax.refine.descent import Descent, Verdict, review
from gpso_jax.refine.planning import Plan
from gpso_jax.refine.rounds import Block, Round, Series, first_round, next_round
from gpso_jax.refine.slopes import Box
from gpso_jax.refine.tree import Tree, root_node

_STEPS_PER_NODE = 10
"""After this many steps on a relaxation, branch whether or not it has converged."""

_once = jax.lax.optimization_barrier
"""XLA would copy a long chain of logic into every kernel that uses it, and compile each copy."""


class Polishing(NamedTuple):
    """The state of the polish."""

    descent: Descent
    tree: Tree
    round: Round
    series: Series
    neighbours: jax.Array
    """Where each coordinate of the trial point is probed."""
    nodes: jax.Array
    """How many nodes this round has searched."""


@pytree
class Polish(Searcher):
    """Proposes a trial point, then its neighbours, which give the slopes there."""

    counts: tuple[int, int] = static()

    def size(self, problem: Problem) -> int:
        return 1 + len(_probed(problem, self.counts))

    def cost(self, problem: Problem) -> int:
        return self.size(problem) + problem.autodiff

    def start(self, problem: Problem, brief: Brief, draw: Draws) -> Polishing:
        position = brief.positions(1, draw)[0]
        series, round_, root = first_round(problem.space, position, brief.given, brief.constrained)
        block = Block(problem.space, _block_size(problem, self.counts), round_)
        low, high, x, _ = block.cut(root)
        return Polishing(
            descent=Descent.at(x, sum(self.counts)),
            tree=Tree.root(low, high, int(problem.space.integer.sum())),
            round=round_,
            series=series,
            neighbours=block.box.neighbours(x, 1, True),
            nodes=jnp.int32(0),
        )

    def propose(self, problem: Problem, state: Polishing) -> jax.Array:
        block = Block(problem.space, len(state.neighbours), state.round)
        centre = block.box.whole(state.descent.plan.x)
        columns = np.concatenate([[-1], _probed(problem, self.counts)])
        return block.place(slopes.star(centre, state.neighbours, columns))

    def learn(
        self, problem: Problem, state: Polishing, batch: Batch, news: News, draw: Draws
    ) -> Polishing:
        return _advance(problem, state, batch, news.lead, draw.stream("polish"))

    def leader(self, state: Polishing) -> Candidate:
        return state.series.base


def _block_size(problem: Problem, counts: tuple[int, int]) -> int:
    """How many coordinates a round searches. The cap keeps a step linear in the dimension."""
    return min(problem.space.size, 512 if sum(counts) and not problem.host else 128)


def _probed(problem: Problem, counts: tuple[int, int]) -> np.ndarray:
    """The coordinates of a block whose slopes take an evaluation each."""
    size, integer = _block_size(problem, counts), problem.space.integer
    if not problem.autodiff or (size < len(integer) and integer.any()):
        return np.arange(size)
    return np.flatnonzero(integer)


def _advance(
    problem: Problem, polish: Polishing, batch: Batch, leader: Candidate, draw: Any
) -> Polishing:
    """Learn from the evaluated probes, and choose the next."""
    answer, counts = batch.answer, batch.counts
    equality = slopes.equality_mask(counts)
    tolerance = jnp.where(equality, problem.tolerance[1], problem.tolerance[0])
    block = Block(problem.space, len(polish.neighbours), polish.round)
    box, mixed = block.box, bool(problem.space.integer.any())

    found = batch.best
    base = polish.series.base
    series = polish.series._replace(
        base=where(found.score.beats(base.score), found, base),
        idle=jnp.where(found.score.clearly_beats(base.score), 0, polish.series.idle + 1),
    )
    best = series.base.score
    cutoff = jnp.where(best.feasible & polish.round.prunes, best.to_beat, jnp.inf)

    trial = _model(problem, polish, block, answer)
    descent, verdict = review(polish.descent, trial, box, equality, tolerance)
    verdict, cutoff = _once((verdict, cutoff))
    polish = polish._replace(descent=descent, series=series)
    over = verdict.failed | verdict.finished
    if mixed:
        polish, over = _branch(polish, box, verdict, cutoff, draw)

    descent, tree = polish.descent, polish.tree
    planned = when(
        ~over, lambda: descent.planned(box, tree.bounds, equality, tolerance), descent.plan
    )
    pruned = _once(~over & _hopeless(polish, planned, box, cutoff))
    if mixed:
        tree = tree.learn(jnp.where(planned.blocked, cutoff, planned.values[0]), pruned)
    polish = polish._replace(descent=descent._replace(plan=planned), tree=tree)
    polish = _go_on(problem.space, polish, over | pruned, cutoff, leader, draw)

    box = Block(problem.space, len(polish.neighbours), polish.round).box
    upward = draw.uniform(box.low.shape) < 0.5
    neighbours = box.neighbours(polish.descent.plan.x, polish.round.spacing, upward)
    return polish._replace(neighbours=neighbours)


def _model(problem: Problem, polish: Polishing, block: Block, answer: Evaluation) -> slopes.Linear:
    """The local model at the trial point."""
    box, x = block.box, polish.descent.plan.x
    if problem.autodiff and problem.space.model is not None:
        # The probes then serve only to try the nearest whole points.
        return slopes.differentiated(problem, box, x, block.place)
    centre, table = box.whole(x), slopes.table(problem, answer)
    columns = _probed(problem, (answer.ineq.shape[1], answer.eq.shape[1]))
    rates = slopes.differences(box, centre, polish.neighbours, table[1:] - table[:1], columns)
    if problem.autodiff:
        exact = slopes.differentiated(problem, box, centre, block.place).slopes
        rates = jnp.where(box.integer[None], rates, exact)
    return slopes.extended(box, x, table[0], rates)


def _branch(
    polish: Polishing, box: Box, verdict: Verdict, cutoff: jax.Array, draw: Any
) -> tuple[Polishing, jax.Array]:
    """Go down to a child if this node's relaxation is solved well enough; and if the node ends."""
    tree, descent, round_ = polish.tree, polish.descent, polish.round
    (low, high), x, cost = tree.bounds, descent.here.x, descent.here.values[0]
    free, ended = box.integer & (low < high), verdict.failed | verdict.finished
    # A relaxation need only be solved to a tenth of its distance from the cutoff.
    room = jnp.where(cutoff < jnp.inf, 0.1 * (cutoff - cost), 1e-3 * abs(cost))
    settled = ended | verdict.feasible & (verdict.gain <= room) | (descent.age >= _STEPS_PER_NODE)
    settled = _once(settled & free.any() & ~verdict.failed & ~descent.forced)
    tree = tree.learn(jnp.where(verdict.failed, cutoff, cost), settled | ended)

    between = free & (abs(x - jnp.round(x)) > 1e-5)
    splits = settled & between.any()
    steepness = jnp.where(between, abs(descent.here.slopes[0]) / box.unit, 0)
    emphasis = jnp.where(round_.follows_cost, 20 * slopes.finite(steepness / steepness.max()), 0)
    chosen, upward, rise = tree.choose(x, jnp.where(between, 1 + emphasis, 0), round_.style, draw)
    tree = tree.push(tree.cut(x, chosen, ~upward), cost, cost + rise, splits)

    # With every integer whole, fix them and finish the real variables.
    leaf = root_node(jnp.where(free, jnp.round(x), low), jnp.where(free, jnp.round(x), high), x)
    tree = tree.enter(jnp.where(splits, tree.cut(x, chosen, upward), leaf), cost, settled)
    nodes = polish.nodes + settled.astype(jnp.int32)
    polish = polish._replace(tree=tree, descent=descent.renewed(settled), nodes=nodes)
    return polish, ended & ~settled


def _hopeless(polish: Polishing, planned: Plan, box: Box, cutoff: jax.Array) -> jax.Array:
    """Whether the local model says that this node cannot beat the cutoff."""
    descent, (low, high) = polish.descent, polish.tree.bounds
    relaxed, below_root = (box.integer & (low < high)).any(), polish.nodes > 0
    trusting = polish.round.trusting & polish.round.prunes & (relaxed | below_root)
    change = abs(planned.values[0] - descent.here.values[0])
    doubt = jnp.where(trusting, 2 * planned.bend, 30 * (planned.bend + change))
    dear = (planned.values[0] - doubt > cutoff) & (trusting | ~planned.blocked & ~descent.forced)
    dear &= ~planned.limited | planned.blocked & (descent.age > 1)
    blocked = trusting & below_root & planned.blocked & (descent.radius >= 1)
    # The descent that has just set the cutoff is left to finish its last digits.
    leading = ~relaxed & (polish.series.idle < descent.age + 2 * below_root.astype(jnp.int32))
    return blocked | dear & ~leading


def _go_on(
    space: Space,
    polish: Polishing,
    over: jax.Array,
    cutoff: jax.Array,
    leader: Candidate,
    draw: Any,
) -> Polishing:
    """If the node is `over`, move to a waiting one, or else to a new round."""
    size, nodes = len(polish.neighbours), polish.nodes + over.astype(jnp.int32)
    tree, ends, exhausted = polish.tree, over, jnp.bool_(True)
    if space.integer.any():
        tree, waiting = tree.pop(cutoff, over)
        limit = 6 + polish.round.effort * min(int(space.integer.sum()), size)
        ends, exhausted = _once(over & ~(waiting & (nodes.astype(float) < limit))), ~waiting
    # Blocks overlap by a little, so that their edges shift from one pass to the next.
    offset = (polish.round.offset + size - 1) % space.size
    series, round_, root = next_round(space, polish.series, leader, exhausted, (offset, size), draw)
    tree = tree.restart(Block(space, size, round_).cut(root), ends)
    series, round_ = where(ends, (series, round_), (polish.series, polish.round))
    descent = polish.descent.renewed(over).moved(tree.start, over, forgetting=ends)
    return Polishing(descent, tree, round_, series, polish.neighbours, jnp.where(ends, 0, nodes))
