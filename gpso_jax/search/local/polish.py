"""The local search for constraints and integers: branch and bound around SQP."""

from dataclasses import field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import materialize_bools, when
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, where
from gpso_jax.problem.space import Space
from gpso_jax.search.local import settings, slopes
from gpso_jax.search.local.branching import branch, is_hopeless
from gpso_jax.search.local.clearance import Clearance
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.descent import Descent, review
from gpso_jax.search.local.noise import Noise
from gpso_jax.search.local.rounds import Block, History, Round, first_round, next_round
from gpso_jax.search.local.settings import Odds
from gpso_jax.search.local.slopes import Linear
from gpso_jax.search.local.stencil import Stencil
from gpso_jax.search.local.tree import Tree


class Polishing(NamedTuple):
    """The state of the polish."""

    descent: Descent
    tree: Tree
    round: Round
    history: History
    neighbours: jax.Array
    """Where each coordinate of the trial point is probed."""
    nodes: jax.Array
    """How many nodes this round has searched."""
    noise: Noise
    clearance: Clearance | None = None
    """Only with `keep_feasible`."""

    def block(self, space: Space) -> Block:
        """The coordinates that this round searches."""
        return Block(space, len(self.neighbours), self.round)


@pytree
class Polish(Searcher):
    """Proposes one trial point a step, and its neighbours, which give the slopes there."""

    counts: tuple[int, int] = static()
    odds: Odds = field(default_factory=Odds)

    def size(self, problem: Problem) -> int:
        return 1 + len(self._probed(problem))

    def evaluations_per_step(self, problem: Problem) -> int:
        return self.size(problem) + problem.autodiff

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Polishing:
        history, round_, root = first_round(problem.space, spec, draw)
        block = Block(problem.space, block_size(problem, self.counts), round_)
        low, high, x, _ = block.cut(root)
        radius = settings.PROMISING_RADIUS if spec.promising else settings.FIRST_RADIUS
        return Polishing(
            descent=Descent.at(x, sum(self.counts), radius),
            tree=Tree.root(low, high, int(problem.space.integer.sum())),
            round=round_,
            history=history,
            neighbours=block.box.neighbours(x, 1, True),
            nodes=jnp.int32(0),
            noise=Noise.unseen(1 + sum(self.counts)),
            clearance=Clearance.unknown(sum(self.counts)) if problem.guarded else None,
        )

    def suggest(self, problem: Problem, state: Polishing) -> jax.Array:
        return state.block(problem.space).place(self._stencil(problem, state).points)

    def observe(
        self, problem: Problem, state: Polishing, batch: Batch, context: SearchContext, draw: Draws
    ) -> Polishing:
        space, constraints, draw = (
            problem.space,
            Constraints.of(problem, self.counts),
            draw.stream("polish"),
        )
        box, tree, nodes = state.block(space).box, state.tree, state.nodes
        history = state.history.seeing(batch.best)
        found, clearance = self._model(problem, state, batch), state.clearance
        if clearance is None:
            descent, verdict = review(state.descent, found, box, constraints)
        else:
            probed = self._stencil(problem, state), batch.answer.table(problem.maximize)
            clearance, descent, verdict = clearance.reviewed(
                state.descent, found, *probed, box, constraints
            )
        cutoff = history.cutoff(state.round)
        over, noise = verdict.failed | verdict.finished, state.noise
        measures = not (problem.autodiff or space.integer.all())
        if measures:
            known = (state.descent.iterate.values != 0).any()  # Not so before the first step.
            narrow = (state.round.tactics.spacing < settings.NARROW_SPACING) & known
            noise, noticed = noise.seeing(state.descent.iterate, found, box, narrow)
        if space.integer.any():
            tree, solved = branch(tree, descent, verdict, cutoff, box, state.round.tactics, draw)
            descent, over = descent.renewed(solved), over & ~solved
            nodes += solved.astype(jnp.int32)

        plan = descent.planned if clearance is None else partial(clearance.planned, descent)
        planned = when(~over, lambda: plan(box, tree.bounds, constraints), descent.plan)
        relaxed = (box.integer & (tree.bounds[0] < tree.bounds[1])).any()
        dear = is_hopeless(descent, planned, cutoff, state.round, relaxed, nodes > 0, history.idle)
        pruned = materialize_bools(~over & dear)
        if space.integer.any():
            tree = tree.observe(jnp.where(planned.blocked, cutoff, planned.values[0]), pruned)
        descent = descent._replace(plan=planned)
        over |= pruned
        if measures:  # What the descent has learnt is noise, so it starts again where it stands.
            descent = descent.renewed(noticed).moved(descent.iterate.x, noticed, noticed)
            over = materialize_bools(over & ~noticed)
        state = state._replace(
            descent=descent, tree=tree, history=history, nodes=nodes, noise=noise
        )
        state = self._go_on(space, state, over, cutoff, context, draw)

        x, spacing = state.descent.plan.x, state.noise.spacing(state.round.tactics.spacing)
        upward = draw.uniform(x.shape) < 0.5
        box = state.block(space).box
        neighbours = box.neighbours(x, spacing, upward)
        if clearance is not None:
            neighbours = clearance.turned(state.descent, neighbours, box)
        return state._replace(neighbours=neighbours, clearance=clearance)

    def leader(self, state: Polishing) -> Candidate:
        return state.history.incumbent

    def _probed(self, problem: Problem) -> np.ndarray:
        """The coordinates of a block whose slopes take an evaluation each."""
        size, integer = block_size(problem, self.counts), problem.space.integer
        if not problem.autodiff or (size < len(integer) and integer.any()):
            return np.arange(size)
        return np.flatnonzero(integer)

    def _stencil(self, problem: Problem, state: Polishing) -> Stencil:
        """The nearest whole point to the trial, and its probes."""
        centre = state.block(problem.space).box.whole(state.descent.plan.x)
        return Stencil.of(centre, state.neighbours, self._probed(problem))

    def _model(self, problem: Problem, state: Polishing, batch: Batch) -> Linear:
        """The local model at the trial point."""
        block, x = state.block(problem.space), state.descent.plan.x
        box = block.box
        if problem.autodiff and problem.space.model is not None:
            # The probes then serve only to try the nearest whole points.
            return slopes.differentiated(problem, box, x, block.place)
        stencil, table = self._stencil(problem, state), batch.answer.table(problem.maximize)
        rates = stencil.by_coordinate(stencil.slopes(table, box.unit))
        if problem.autodiff:
            exact = slopes.differentiated(problem, box, stencil.centre, block.place).slopes
            rates = jnp.where(box.integer[None], rates, exact)
        return slopes.extended(box, x, table[0], rates)

    def _go_on(
        self,
        space: Space,
        state: Polishing,
        over: jax.Array,
        cutoff: jax.Array,
        context: SearchContext,
        draw: Draws,
    ) -> Polishing:
        """If the node is `over`, move to an open one, or else to a new round."""
        size, nodes = len(state.neighbours), state.nodes + over.astype(jnp.int32)
        tree, ends, exhausted = state.tree, over, jnp.bool_(True)
        if space.integer.any():
            tree, any_open = tree.pop(cutoff, over)
            integers = min(int(space.integer.sum()), size)
            limit = settings.NODES_PER_ROUND[0] + state.round.tactics.effort * integers
            ends, exhausted = (
                materialize_bools(over & ~(any_open & (nodes.astype(float) < limit))),
                ~any_open,
            )
        # Blocks overlap by a little, so that their edges shift from one pass to the next.
        block = (state.round.offset + size - 1) % space.size, size
        history, round_, root = next_round(
            space, state.history, context, exhausted, block, self.odds, draw
        )
        tree = tree.restart(Block(space, size, round_).cut(root), ends)
        history, round_ = where(ends, (history, round_), (state.history, state.round))
        descent = state.descent.renewed(over).moved(tree.start, over, forgetting=ends)
        nodes = jnp.where(ends, 0, nodes)
        forgets = ends & (draw.stream("noise").uniform(()) < settings.NOISE_FORGOTTEN)
        noise = state.noise._replace(width=jnp.where(forgets, 0, state.noise.width))
        return Polishing(descent, tree, round_, history, state.neighbours, nodes, noise)


def block_size(problem: Problem, counts: tuple[int, int]) -> int:
    """How many coordinates a round searches. A host function shows its constraints too late."""
    most = settings.CONSTRAINED_BLOCK if sum(counts) and not problem.host else settings.BLOCK
    return min(problem.space.size, most)
