"""Local searches on the front: the polish, shown one objective and limits on the others.

This is the ε-constraint method, but each search starts between two neighbours on the front and
aims at the gap between them, so that it needs only a few steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Batch, SearchContext, StartSpec
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import where
from gpso_jax.problem.ranking import Score, score
from gpso_jax.problem.space import Space
from gpso_jax.search.fronts.archive import TIE_BREAK, Archive, ends
from gpso_jax.search.local.polish import Polish, Polishing

EXTENDING, REPAIRING, EXPLORING = 0.1, 0.25, 0.15
"""The shares of the searches that push out an end of the front, that start from a child beyond it,
which is mostly an infeasible one, and that start anywhere. The others fill gaps."""
SLACK = 0.2
"""A repair may give up this share of the front's extent in the objectives that it limits."""
GAPS = 4
"""A search aims at the widest of this many random gaps."""
ENOUGH = 1e-5
"""A search ends when its model promises less than this share of the front's extent."""
LONGEST, LONGER_IF_BRANCHING = 15, 3
"""A search has this many steps and one for each coordinate; a later one can carry on. Branch and
bound gets a multiple of that."""


class Goal(NamedTuple):
    """What one search minimises, in costs that are scaled by `ideal` and `span`."""

    weights: jax.Array
    limits: jax.Array
    """ε, infinite for an objective that is free."""
    ideal: jax.Array
    span: jax.Array

    def answer(self, costs: jax.Array, answer: Outputs) -> Outputs:
        """The answer of the problem with this one objective. The limits come first."""
        scaled = (costs - self.ideal[None]) / self.span[None]
        scaled = jnp.where(jnp.isfinite(answer.value).all(1, keepdims=True), scaled, jnp.nan)
        ineq = jnp.concatenate([scaled - self.limits[None], answer.ineq], 1)
        return Outputs((scaled * self.weights[None]).sum(1), ineq, answer.eq)


class Children(NamedTuple):
    """The points that were bred for the latest step, with what their evaluation gave."""

    position: jax.Array
    costs: jax.Array
    score: Score


class Local(NamedTuple):
    """The state of one local search."""

    polishing: Polishing
    goal: Goal
    branching: jax.Array
    """Whether its integers are free."""
    steps: jax.Array


def started(
    problem: Problem, polish: Polish, x: jax.Array, goal: Goal, branching: jax.Array, draw: Draws
) -> Local:
    """A search from the position `x`."""
    spec = StartSpec(polish.counts, 0, problem.space.start_box, x[None], ~branching)  # type: ignore[arg-type]
    return Local(polish.start(problem, spec, draw), goal, branching, jnp.int32(0))


def aimed(
    problem: Problem, polish: Polish, archive: Archive, children: Children, draw: Draws
) -> Local:
    """A search for a point that the archive lacks. `children` have just been evaluated."""
    kind, which, slack, branching = draw.uniform((4,))
    extends, fills = kind < EXTENDING, kind > EXTENDING + REPAIRING + EXPLORING
    repairs = ~extends & (kind < EXTENDING + REPAIRING)
    explores = ~(extends | repairs | fills)
    # An objective that is 0 throughout has no end to aim at.
    used = jnp.cumsum(archive.points.costs.any(0), dtype=float)
    objective = (used > which * used[-1]).argmax()

    x, limits = _in_a_gap(problem.space, archive, objective, extends, draw)
    child, costs = _farthest_beyond(archive, children, draw)
    low, high = problem.space.start_box
    x = jnp.where(explores, low + draw.uniform(x.shape) * (high - low), x)
    x, limits = where(repairs, (child, costs + SLACK * slack), (x, limits))

    chosen = jnp.arange(len(used), dtype=objective.dtype) == objective
    free = ~fills & (branching < 0.5) & problem.space.integer.any()
    limits = jnp.where(chosen, jnp.inf, limits)
    goal = Goal(chosen.astype(float) + TIE_BREAK, limits, archive.ideal, archive.span)
    return started(problem, polish, x, goal, free, draw)


def _in_a_gap(
    space: Space, archive: Archive, objective: jax.Array, extends: jax.Array, draw: Draws
) -> tuple[jax.Array, jax.Array]:
    """A position between neighbours and limits that lead there, or an end and no limits."""
    position, scaled, leading = archive.points.position, archive.scaled, archive.rank == 0
    own = scaled[:, objective]
    members = jnp.where(leading[None], draw.uniform((GAPS, len(own))), -1).argmax(1)
    members = jnp.where(extends, ends(scaled, leading)[objective], members)
    distance = sum((cost[members][:, None] - cost[None]) ** 2 for cost in scaled.T)
    better = archive.front[None] & (own[None] < own[members][:, None]) & ~extends
    distance = jnp.where(better, distance, jnp.inf)
    widest = distance.min(1).argmax()
    a, b, at_end = members[widest], distance[widest].argmin(), ~better[widest].any()

    share = jnp.where(at_end, 0, 0.25 + draw.uniform(()) / 2)
    # One limit stops the way from a to b. A second could miss a front that is only a curve.
    rise = scaled[b] - scaled[a]
    limits = scaled[a] + jnp.where(rise == rise.max(), share, 1) * jnp.maximum(rise, 0)
    limits = jnp.where(at_end, jnp.inf, limits)
    # Nothing lies between designs with different integers.
    alike = ((jnp.round(position[a]) == jnp.round(position[b])) | ~space.integer).all()
    share = jnp.where(alike, share, jnp.round(share))
    return position[a] + share * (position[b] - position[a]), limits


def _farthest_beyond(
    archive: Archive, children: Children, draw: Draws
) -> tuple[jax.Array, jax.Array]:
    """A child that leads all of the front by much, feasible or not, and its scaled costs."""
    scaled = (children.costs - archive.ideal[None]) / archive.span[None]
    pairs = zip(archive.scaled.T, scaled.T, strict=True)
    leads = sum(jnp.maximum(old[:, None] - new[None], 0) ** 2 for old, new in pairs)
    lead = jnp.where(archive.front[:, None], leads, 1).min(0, initial=1)
    lead = jnp.where(jnp.asarray(children.score.excess) < jnp.inf, lead, -1)
    chosen = (lead * draw.uniform(lead.shape)).argmax()
    return children.position[chosen], jnp.where(archive.front.any(), scaled[chosen], jnp.inf)


def advanced(
    problem: Problem,
    polish: Polish,
    local: Local,
    costs: jax.Array,
    batch: Batch,
    context: SearchContext,
    draw: Draws,
) -> tuple[Local, jax.Array]:
    """The search after its rows of a batch, and whether it is over."""
    answer = local.goal.answer(costs, batch.answer)
    shown = Batch(batch.position, answer, score(problem, answer))
    context = context._replace(best=shown.best, lead=shown.best)
    state = polish.observe(problem, local.polishing, shown, context, draw)
    found = polish.leader(state).score
    converged = found.feasible & (abs(found.cost - state.descent.plan.values[0]) < ENOUGH)
    longest = (LONGEST + problem.space.size) * jnp.where(local.branching, LONGER_IF_BRANCHING, 1)
    new_round = state.descent.fresh & (state.nodes == 0)
    over = new_round | converged & ~local.branching | (local.steps >= longest)
    return local._replace(polishing=state, steps=local.steps + 1), over


def worth_keeping(space: Space, batch: Batch) -> jax.Array:
    """The rows of a search's batch for the archive: the trial, or a probe that is nearer to
    feasibility, and the probes of integers. The others would only be repeats."""
    designs = 1 + np.flatnonzero(space.integer[: len(batch.position) - 1])
    return jnp.append(batch.score.argbest(), designs.astype(np.int32))
