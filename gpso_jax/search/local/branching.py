"""Branch and bound around a descent: when to split a node, and when to give one up."""

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import materialize_bools
from gpso_jax.backend.linear import finite
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.descent import Descent
from gpso_jax.search.local.planning import Plan
from gpso_jax.search.local.rounds import Round, Tactics
from gpso_jax.search.local.termination import Verdict
from gpso_jax.search.local.tree import Tree, root_node


def branch(
    tree: Tree,
    descent: Descent,
    verdict: Verdict,
    cutoff: jax.Array,
    box: Box,
    tactics: Tactics,
    draw: Draws,
) -> tuple[Tree, jax.Array]:
    """Go down to a child if this node's relaxation is solved well enough; and whether it was."""
    (low, high), x, cost = tree.bounds, descent.iterate.x, descent.iterate.values[0]
    free, ended = box.integer & (low < high), verdict.failed | verdict.finished
    gap = jnp.where(
        cutoff < jnp.inf, settings.RELAXATION_GAP * (cutoff - cost), settings.FIRST_GAP * abs(cost)
    )
    solved = ended | verdict.feasible & (verdict.gain <= gap)
    solved |= descent.age >= settings.STEPS_PER_NODE
    solved = materialize_bools(solved & free.any() & ~verdict.failed & ~descent.forced)
    tree = tree.observe(jnp.where(verdict.failed, cutoff, cost), solved | ended)

    fractional = free & (abs(x - jnp.round(x)) > settings.WHOLE)
    splits = solved & fractional.any()
    steepness = jnp.where(fractional, abs(descent.iterate.slopes[0]) / box.unit, 0)
    emphasis = settings.SLOPE_EMPHASIS * finite(steepness / steepness.max())
    weight = jnp.where(fractional, 1 + jnp.where(tactics.by_slope, emphasis, 0), 0)
    rules = tactics.diving, tactics.random_branch_direction
    chosen, upward, rise = tree.choose(x, weight, *rules, draw)
    tree = tree.push(tree.cut(x, chosen, ~upward), cost, cost + rise, splits)

    # With every integer whole, fix them and finish the real variables.
    leaf = root_node(jnp.where(free, jnp.round(x), low), jnp.where(free, jnp.round(x), high), x)
    return tree.enter(jnp.where(splits, tree.cut(x, chosen, upward), leaf), cost, solved), solved


def is_hopeless(
    descent: Descent,
    planned: Plan,
    cutoff: jax.Array,
    round_: Round,
    relaxed: jax.Array,
    below_root: jax.Array,
    idle: jax.Array,
) -> jax.Array:
    """Whether the local model says that this node cannot beat the cutoff.

    `relaxed` says whether it has free integers, and `idle` is the steps since the cutoff fell.
    """
    trusting = round_.tactics.trusting & round_.prunes & (relaxed | below_root)
    change = abs(planned.values[0] - descent.iterate.values[0])
    doubt = jnp.where(
        trusting,
        settings.TRUSTING_DOUBT * planned.bend,
        settings.WARY_DOUBT * (planned.bend + change),
    )
    dear = (planned.values[0] - doubt > cutoff) & (trusting | ~planned.blocked & ~descent.forced)
    dear &= ~planned.limited | planned.blocked & (descent.age > 1)
    blocked = trusting & below_root & planned.blocked & (descent.radius >= 1)
    # The descent that has just set the cutoff is left to finish its last digits.
    leading = ~relaxed & (idle < descent.age + 2 * below_root.astype(jnp.int32))
    return blocked | dear & ~leading
