"""A line search that tries all of its step lengths at once."""

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import finite
from gpso_jax.search.local import settings


def lengths(longest: jax.Array, count: int) -> jax.Array:
    """`count` step lengths α in a geometric series, from `longest` down."""
    span = settings.LONGEST_LINE / settings.SHORTEST_LINE
    ratio = min(span ** (1 / max(count - 1, 1)), settings.WIDEST_LINE_RATIO)
    return longest * (ratio ** -np.arange(count)).astype(longest.dtype)


def best_length(tried: jax.Array, merits: jax.Array, current: jax.Array) -> jax.Array:
    """The minimum of the parabola through the best length and its neighbours; 0 if none helped."""
    tried, merits = jnp.append(tried, 0), jnp.append(merits, current)
    merits = jnp.where(jnp.isnan(merits), jnp.inf, merits)
    best = jnp.argmin(merits)
    around = jnp.clip(best + jnp.arange(-1, 2), 0, len(tried) - 1)
    (a, b, c), (fa, fb, fc) = tried[around], merits[around]
    p, q = (b - a) * (fb - fc), (b - c) * (fb - fa)
    return jnp.where(fb < current, b - finite(((b - a) * p - (b - c) * q) / (2 * (p - q))), 0)
