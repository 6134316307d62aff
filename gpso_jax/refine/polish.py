"""Local search beside the swarm: branch and bound around SQP, one trial point per step.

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
from gpso_jax.refine.descent import Descent, Plan, Verdict, plan, review
from gpso_jax.refine.rounds import Block, Candidate, Round, Series, first_round, next_round
from gpso_jax.refine.slopes import Box
from gpso_jax.refine.tree import Tree, root_node

once = jax.lax.optimization_barrier
"""XLA would copy a long chain of logic into every kernel that uses it, and compile each copy."""


class Polish(NamedTuple):
    """The state of the polish."""

    descent: Descent
    tree: Tree
    round: Round
    series: Series
    neighbours: jax.Array
    """Where each coordinate of the trial point is probed."""
    nodes: jax.Array
    """How many nodes this round has searched."""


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
    series, round_, root = first_round(problem.space, position, given, sum(counts) > 0)
    block = Block(problem.space, block_size(problem, counts), round_)
    low, high, x, _ = block.cut(root)
    return Polish(
        descent=Descent.at(x, sum(counts)),
        tree=Tree.root(low, high, int(problem.space.integer.sum())),
        round=round_,
        series=series,
        neighbours=block.box.neighbours(x, 1, True),
        nodes=jnp.int32(0),
    )


def probes(problem: Problem, counts: tuple[int, int], polish: Polish) -> jax.Array:
    """The positions to evaluate: the trial point, then its neighbours."""
    block = Block(problem.space, len(polish.neighbours), polish.round)
    centre = block.box.whole(polish.descent.plan.x)
    columns = np.concatenate([[-1], probed(problem, counts)])
    return block.place(slopes.star(centre, polish.neighbours, columns))


def advance(
    problem: Problem, polish: Polish, answer: Evaluation, score: Score, leader: Candidate, draw: Any
) -> Polish:
    """Learn from the evaluated probes, and choose the next."""
    counts = answer.ineq.shape[1], answer.eq.shape[1]
    equality = slopes.equality_mask(counts)
    tolerance = jnp.where(equality, problem.tolerance[1], problem.tolerance[0])
    block = Block(problem.space, len(polish.neighbours), polish.round)
    box, mixed = block.box, bool(problem.space.integer.any())

    found, base = (
        take(Candidate(probes(problem, counts, polish), score), score.argbest()),
        polish.series.base,
    )
    series = polish.series._replace(
        base=where(found.score.beats(base.score), found, base),
        idle=jnp.where(found.score.clearly_beats(base.score), 0, polish.series.idle + 1),
    )
    best = series.base.score
    cutoff = jnp.where(
        best.feasible & polish.round.prunes, best.cost - 1e-6 * abs(best.cost), jnp.inf
    )

    trial = _model(problem, polish, block, answer)
    descent, verdict = review(polish.descent, trial, box, equality, tolerance)
    verdict, cutoff = once((verdict, cutoff))
    polish = polish._replace(descent=descent, series=series)
    finished = verdict.converged | (descent.age > 40 + 12 * len(box.low))
    over = verdict.failed | finished
    if mixed:
        polish, over = _branch(polish, block, verdict, finished, cutoff, draw)
    descent = polish.descent
    planned = jax.lax.cond(
        over,
        lambda: descent.plan,
        lambda: plan(descent, box, polish.tree.bounds, equality, tolerance),
    )
    pruned = once(~over & _hopeless(polish, planned, box, cutoff, mixed))
    polish = polish._replace(descent=descent._replace(plan=planned))
    if mixed:
        cost = jnp.where(planned.blocked, cutoff, planned.values[0])
        polish = polish._replace(tree=polish.tree.learn(cost, pruned))
    polish = _go_on(problem, polish, over | pruned, cutoff, leader, draw)
    box = Block(problem.space, len(polish.neighbours), polish.round).box
    upward = draw.uniform(box.low.shape) < 0.5
    return polish._replace(
        neighbours=box.neighbours(polish.descent.plan.x, polish.round.spacing, upward)
    )


def _model(problem: Problem, polish: Polish, block: Block, answer: Evaluation) -> slopes.Linear:
    box, x = block.box, polish.descent.plan.x
    if problem.autodiff and problem.space.model is not None:
        return slopes.differentiated(problem, box, x, block.place)
    centre, table = box.whole(x), slopes.table(problem, answer)
    columns = probed(problem, (answer.ineq.shape[1], answer.eq.shape[1]))
    rates = slopes.differences(box, centre, polish.neighbours, table[1:] - table[:1], columns)
    if problem.autodiff:
        exact = slopes.differentiated(problem, box, centre, block.place).slopes
        rates = jnp.where(box.integer[None], rates, exact)
    return slopes.extended(box, x, table[0], rates)


def _branch(
    polish: Polish,
    block: Block,
    verdict: Verdict,
    finished: jax.Array,
    cutoff: jax.Array,
    draw: Any,
) -> tuple[Polish, jax.Array]:
    """Go down to a child if this node's relaxation is solved well enough; and if the node ends."""
    tree, descent, box = polish.tree, polish.descent, block.box
    (low, high), x, cost = tree.bounds, descent.here.x, descent.here.values[0]
    free = box.integer & (low < high)
    room = jnp.where(cutoff < jnp.inf, 0.1 * (cutoff - cost), 1e-3 * abs(cost))
    settled = finished | verdict.feasible & (verdict.gain <= room) | (descent.age >= 10)
    settled &= free.any() & ~verdict.failed & ~descent.forced
    settled = once(settled)
    tree = tree.learn(jnp.where(verdict.failed, cutoff, cost), settled | verdict.failed | finished)

    between = free & (abs(x - jnp.round(x)) > 1e-5)
    splits = settled & between.any()
    # A dive that has become much dearer than a waiting node waits in its turn.
    rival = tree.best_estimate
    postponed = (
        splits
        & ~polish.round.depth_first
        & (cost - rival > polish.round.patience * (cutoff - rival))
    )
    postponed &= (rival < cost) & (descent.age > 0) & (tree.node[3] != 0).any()
    steepness = jnp.where(between, abs(descent.here.slopes[0]) / box.unit, 0)
    steepness = slopes.finite(steepness / steepness.max())
    weight = jnp.where(between, 1 + jnp.where(polish.round.follows_cost, 20 * steepness, 0), 0)
    guide = block.cut(polish.series.base.position)
    chosen, upward, rise = tree.choose(x, weight, guide, polish.round.style, draw)
    notes = jnp.stack(
        [
            cost,
            cost + jnp.where(postponed, 0, 1.0 * rise),
            polish.nodes.astype(cost.dtype),
        ]
    )
    tree = tree.push(tree.cut(x, chosen & ~postponed, ~upward), notes, splits)
    # With every integer whole, fix them and finish the real variables.
    leaf = root_node(*(jnp.where(free, jnp.round(x), bound) for bound in (low, high)), x)
    onward = settled & ~postponed
    child = jnp.where(splits, tree.cut(x, chosen, upward), leaf)
    tree = tree._replace(
        node=jnp.where(onward, child, tree.node), parent=jnp.where(onward, cost, tree.parent)
    )
    polish = polish._replace(
        tree=tree, descent=descent.renewed(onward), nodes=polish.nodes + onward
    )
    return polish, ~onward & (verdict.failed | finished | postponed)


def _hopeless(polish: Polish, planned: Plan, box: Box, cutoff: jax.Array, mixed: bool) -> jax.Array:
    """Whether the local model says that this node cannot beat the cutoff."""
    descent, (low, high) = polish.descent, polish.tree.bounds
    trusting = (
        mixed
        & polish.round.trusting
        & polish.round.prunes
        & ((box.integer & (low < high)).any() | (polish.nodes > 0))
    )
    change = abs(planned.values[0] - descent.here.values[0])
    doubt = jnp.where(trusting, 2 * planned.bend, 30 * (planned.bend + change))
    dear = (planned.values[0] - doubt > cutoff) & (trusting | ~planned.blocked & ~descent.forced)
    blocked = trusting & planned.blocked & (polish.nodes > 0) & (descent.radius >= 1)
    return blocked | dear & (~planned.limited | planned.blocked & (descent.age > 1))


def _go_on(
    problem: Problem,
    polish: Polish,
    over: jax.Array,
    cutoff: jax.Array,
    leader: Candidate,
    draw: Any,
) -> Polish:
    """If the node is `over`, move to a waiting one, or else to a new round."""
    space, size = problem.space, len(polish.neighbours)
    tree, nodes, ends, exhausted = polish.tree, polish.nodes + over, over, jnp.bool_(True)
    if space.integer.any():
        tree, waiting = tree.pop(
            cutoff, polish.round.depth_first | (cutoff == jnp.inf) & (0 > 0), over
        )
        limit = 10 + polish.round.effort * min(int(space.integer.sum()), size)
        ends, exhausted = over & ~(waiting & (nodes < limit)), ~waiting
    ends = once(ends)
    series, round_, root = next_round(space, polish.series, leader, exhausted, draw)
    tree = tree.restart(Block(space, size, round_).cut(root), ends)
    series, round_ = where(ends, (series, round_), (polish.series, polish.round))
    forgets = ends & ~(round_.keeps_curvature & bool(space.integer.any()) & (size == space.size))
    descent = polish.descent.renewed(over)
    descent = descent._replace(
        hessian=jnp.where(forgets, 0, descent.hessian),
        radius=jnp.where(forgets, 0.25, descent.radius),
        plan=descent.plan._replace(x=jnp.where(over, tree.start, descent.plan.x)),
        fresh=over,
    )
    return Polish(descent, tree, round_, series, polish.neighbours, jnp.where(ends, 0, nodes))
