"""What the evolution strategies share: ranks with ties, and a smooth map onto the box."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.pytree import take
from gpso_jax.problem.ranking import Score

_FEW = 128
"""Up to this many points, comparing all pairs is quicker to compile and to run than sorting."""
BEND = 0.005
"""The share of a range, at each end, in which `folded` is a parabola. A wider one, such as
pycma's 0.05, reaches a corner a little sooner but bends narrow valleys, which costs far more."""
SHARE = (1e-30, 1.0)
"""The limits of a share that must not be 0."""


def latest(swarm: Swarm) -> Score:
    """The scores of the current positions, with the swarm's allowance."""
    assert swarm.latest is not None, "Only `move` has scores for the positions."
    return swarm.latest.relaxed(swarm.allowance)


def require_population(swarm: Swarm, least: int) -> None:
    """Refuse a swarm that is too small to rank."""
    if len(swarm.position) < least:
        raise ValueError(f"population must be at least {least}, not {len(swarm.position)}.")


def ranks(score: Score, live: jax.Array | None = None) -> jax.Array:
    """Each point's rank among the live ones, from 1. Points that tie share their mean rank."""
    count = len(score.cost)
    live = jnp.ones(count, bool) if live is None else live
    if count <= _FEW:
        own, other = take(score, jnp.s_[:, None]), take(score, None)
        lost = jnp.where(other.beats(own), 1.0, jnp.where(own.beats(other), 0.0, 0.5))
        return 0.5 + jnp.where(live[None], lost, 0).sum(1, dtype=float)
    index = jnp.arange(count, dtype=jnp.int32)
    keys = (~live, score.cost) if score.excess is None else (~live, score.excess, score.cost)
    *columns, order = lax.sort((*keys, index), num_keys=len(keys))
    opens = jnp.stack([key != jnp.roll(key, 1) for key in columns]).any(0)
    first = lax.cummax(jnp.where(opens, index, 0))
    last = lax.cummin(jnp.where(jnp.roll(opens, -1), index, count - 1), reverse=True)
    return jnp.zeros(count).at[order].set((first + last).astype(float) / 2 + 1)


def folded(x: jax.Array, low: jax.Array, high: jax.Array, bend: Any) -> jax.Array:
    """Any point mapped into the box: unchanged inside, bent near a bound and mirrored beyond.

    This is Hansen's linear-quadratic transformation. It makes an optimum on a bound an ordinary
    smooth minimum, where clipping would leave a kink next to a plateau.
    """
    width = high - low
    span = 1 + 2 * bend
    along = (x - low) / jnp.where(width > 0, width, 1) + bend
    mirrored = abs(along - 2 * span * jnp.round(along / (2 * span)))
    edge = jnp.minimum(mirrored, span - mirrored)
    depth = width * jnp.where(edge < 2 * bend, edge**2 / (4 * BEND), edge - bend)
    inside = (along > 2 * bend) & (along < 1) & (width > 0)
    return jnp.where(inside, x, jnp.where(2 * mirrored < span, low + depth, high - depth))


def unfolded(x: jax.Array, low: jax.Array, high: jax.Array, bend: Any) -> jax.Array:
    """The nearest point that `folded` maps to `x`."""
    zone = bend * (high - low)
    depth = jnp.maximum(jnp.minimum(x - low, high - x), 0)
    outward = jnp.where(depth < zone, (jnp.sqrt(zone) - jnp.sqrt(depth)) ** 2, 0)
    return jnp.where(x - low < high - x, x - outward, x + outward)
