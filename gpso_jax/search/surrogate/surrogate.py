"""A model of one output around a centre.

The output at an offset d is a Taylor series with random coefficients, plus noise:

    y(d) = c + g·d + (terms of degree 2, 3 and 4) + remainder + roughness + noise

Each term has a size of its own, and each variable a relevance to the curved terms. The model is
the mean given the data: a Gaussian process whose kernel is mostly a polynomial in d·d′. With the
terms up to degree 2 alone, that is Powell's quadratic of least Frobenius norm. The remainder grows
with distance, so far points count for little. The roughness grows as a slope does, and stands for
kinks. The noise has an absolute and a relative part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import dot
from gpso_jax.search.surrogate import settings

DEGREES = (2, 3, 4)
SLOPE, CURVED = 0, slice(1, 1 + len(DEGREES))
REMAINDER, ROUGH, ABSOLUTE, RELATIVE = range(CURVED.stop, CURVED.stop + 4)
"""The places of the terms."""
BENT = slice(CURVED.start, ROUGH)
ORDERS = np.array([1, *DEGREES, 3, 1, 0, 0], np.float32)
"""The power of the distance that each term grows with."""


def correlation(likeness: jax.Array) -> jax.Array:
    """That of the remainders at d and d′, given 2d·d′ / (d² + d′²). It is alike at all scales."""
    return likeness / (1 + settings.REMAINDER_ROUGHNESS * (1 - likeness))


def jitter(dtype: np.dtype) -> float:
    """The share of each variance that is left unexplained, to keep the factorization stable."""
    return 1e-12 if dtype == np.float64 else 2e-5


class Model(NamedTuple):
    """A fitted model. It takes an offset u in units of the trust radius."""

    centre: jax.Array
    """The value that was observed at the centre."""
    scale: jax.Array
    sizes: jax.Array
    """The standard deviation of each term at one radius, and last of c, in units of `scale`."""
    stretch: jax.Array
    """The relevance of each variable."""
    directions: jax.Array
    """Each point as a unit vector: plain, and stretched."""
    lengths: jax.Array
    """The stretched distance of each point."""
    shares: jax.Array
    """What each term has of each point's standard deviation."""
    weights: jax.Array
    constant: jax.Array
    slope: jax.Array
    quadratic: jax.Array
    """What is kept of the last model's term of degree 2."""
    whitener: jax.Array
    """The inverse of the kernel's Cholesky factor."""
    noise: jax.Array
    """The standard deviation of the noise's larger part at the centre, if twins confirm it."""
    suspected: jax.Array
    """The same for what looks like noise, but may be a poor fit."""

    def mean(self, u: jax.Array) -> jax.Array:
        """The output that is expected at an offset."""
        curved = dot(self._curved(self.stretch * u), self.weights)
        plain = self.constant + dot(self.slope + dot(self.quadratic, u), u)
        return self.centre + self.scale * (plain + curved)

    def error(self, u: jax.Array) -> jax.Array:
        """The standard error of `mean`."""
        bent, terms = self.stretch * u, self.sizes[:, None] * self.shares
        covariance = terms[-1] + terms[SLOPE] * dot(self.directions[0], u) + self._curved(bent)
        curved = dot(bent, bent) ** ORDERS[BENT].astype(u.dtype)
        squares = jnp.hstack([dot(u, u), curved, dot(u, u), jnp.array([0, 0, 1], u.dtype)])
        prior = dot(self.sizes**2, squares)
        left = prior - jnp.square(dot(self.whitener, covariance)).sum()
        return self.scale * jnp.sqrt(jnp.maximum(left, jitter(u.dtype) * prior))

    def bend(self) -> jax.Array:
        """The size of the curved terms at one radius along each axis."""
        orders = ORDERS[BENT, None].astype(self.stretch.dtype)
        return self.scale * dot(self.sizes[BENT], self.stretch[None] ** orders)

    def _curved(self, bent: jax.Array) -> jax.Array:
        """The covariance of the points with the higher terms at a stretched offset."""
        terms = self.sizes[:, None] * self.shares
        along, polynomial = dot(self.directions[1], bent), jnp.zeros(())
        for term in terms[CURVED][::-1]:
            polynomial = polynomial * along + term
        square = dot(bent, bent) + 1e-12
        alike = correlation(2 * along * self.lengths / (square + self.lengths**2))
        remainder = terms[REMAINDER] * square * jnp.sqrt(square) * alike
        return polynomial * along * along + remainder


@jax.jit
def means(models: Model, u: jax.Array) -> jax.Array:
    """What the models of several outputs expect at an offset."""
    return jax.vmap(Model.mean, (0, None))(models, u)


def errors(models: Model, u: jax.Array) -> jax.Array:
    """The standard errors of `means`."""
    return jax.vmap(Model.error, (0, None))(models, u)
