"""How far a step may go."""

import jax
import jax.numpy as jnp

from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.merit import Judgement


def reach(box: Box, x: jax.Array) -> jax.Array:
    """The half-widths of the region around `x` at a trust radius of 1."""
    return jnp.maximum(box.unit, jnp.minimum(settings.OUTSIDE_REACH * abs(x), box.high - box.low))


def is_binding(radius: jax.Array, length: jax.Array) -> jax.Array:
    """Whether the trust radius cut a step of this length short."""
    return (length > settings.ON_THE_BOUNDARY * radius) & (radius < 1)


def next_radius(
    radius: jax.Array, length: jax.Array, judgement: Judgement, forced: jax.Array
) -> jax.Array:
    """The trust radius Δ after a step. A `forced` one says nothing of the model."""
    ratio, least = judgement.ratio, settings.FASTEST_SHRINKING * radius
    growth = jnp.where(
        ratio > settings.GOOD_RATIO,
        settings.GROWTH_IF_GOOD,
        jnp.where(ratio > settings.POOR_RATIO, settings.GROWTH_IF_FAIR, settings.GROWTH_IF_POOR),
    )
    judged = jnp.where(
        judgement.accepted,
        jnp.maximum(growth * length, least),
        settings.GROWTH_IF_REJECTED * length,
    )
    return jnp.where(forced, jnp.where(judgement.defined, radius, least), jnp.minimum(judged, 1))
