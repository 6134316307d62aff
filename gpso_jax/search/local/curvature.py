"""Curvature from changes of slope: dense BFGS, and its inverse with limited memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.backend.branching import with_row
from gpso_jax.backend.linear import diagonal, dot, finite
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.slopes import Linear


def secant(old: Linear, new: Linear, multipliers: jax.Array, box: Box) -> tuple[jax.Array, ...]:
    """The step s, and the change y of the Lagrangian's gradient where it exceeds the noise."""
    weights = jnp.concatenate([np.ones(1, old.x.dtype), multipliers])
    y = dot(weights, new.slopes - old.slopes)
    error = settings.SLOPE_NOISE * float(np.finfo(y.dtype).eps) ** 0.5
    noise = error * dot(abs(weights), abs(new.slopes))
    return (new.x - old.x) / box.unit, jnp.where(abs(y) > noise, y, 0)


def damped_bfgs(hessian: jax.Array, s: jax.Array, y: jax.Array, on: jax.Array) -> jax.Array:
    """If `on`, the BFGS update of a Hessian B, with Powell's damping."""
    # A coordinate gets its first curvature when its slope first changes; linear ones never do.
    guess = abs(y * s).sum() / jnp.where(y != 0, s * s, 0).sum()
    first = (y != 0) & (hessian.ravel()[:: len(s) + 1] == 0)
    start = hessian + diagonal(jnp.where(first, finite(guess), 0))
    bs = dot(start, s)
    sbs, sy = dot(s, bs), dot(s, y)
    kept = settings.POWELL_DAMPING
    theta = jnp.where(sy < kept * sbs, (1 - kept) * sbs / (sbs - sy), 1)
    gained = (theta * y + (1 - theta) * bs) * lax.rsqrt(theta * sy + (1 - theta) * sbs)
    lost = bs * lax.rsqrt(sbs)
    on &= jnp.isfinite(gained * gained + lost * lost).all()
    updated = start + gained[:, None] * gained[None] - lost[:, None] * lost[None]
    return jnp.where(on, updated, hessian)


class Pairs(NamedTuple):
    """The L-BFGS inverse Hessian H, in the compact form of Byrd, Nocedal and Schnabel.

    The pairs lie in a ring, each scaled so that s·y = 1. A pair whose row and column of `inverse`
    are 0 has no effect.
    """

    s: jax.Array
    y: jax.Array
    inverse: jax.Array
    """R⁻¹, where R holds sᵢ·yⱼ for every pair i that is no newer than j."""
    gamma: jax.Array
    """γ, the H that the updates start from; 0 before the first."""
    slot: jax.Array

    @classmethod
    def none(cls, size: int) -> "Pairs":
        """No curvature yet, with places for as many pairs as suit `size` coordinates."""
        places = min(settings.PAIRS_PER_COORDINATE * size, settings.MOST_PAIRS)
        rows = jnp.zeros((places, size))
        return cls(rows, rows, jnp.zeros((places, places)), jnp.zeros((), rows.dtype), jnp.int32(0))

    def times(self, rows: jax.Array, otherwise: jax.Array) -> jax.Array:
        """H·v for each row v. `otherwise` stands for γ while there is none."""
        alpha = dot(dot(rows, self.s.T), self.inverse.T)
        r = jnp.where(self.gamma > 0, self.gamma, otherwise) * (rows - dot(alpha, self.y))
        return r + dot(dot(alpha - dot(r, self.y.T), self.inverse), self.s)

    def updated(self, s: jax.Array, y: jax.Array, on: jax.Array, forget: jax.Array) -> "Pairs":
        """If `on` and the curvature is positive, with a new pair; if `forget`, with none."""
        s, y = (vector * lax.rsqrt(dot(s, y)) for vector in (s, y))
        on &= jnp.isfinite(s * s + y * y).all()
        new = (jnp.arange(len(self.s), dtype=jnp.int32) == self.slot) & on
        older = dot(self.inverse, jnp.where(new, 0, dot(self.s, y)))
        inverse = jnp.where(new[None], -older[:, None], self.inverse)
        inverse = jnp.where(new[:, None], new[None].astype(s.dtype), inverse)
        # BFGS mends an H that is too large far sooner than one that is too small.
        gamma = jnp.where(on, jnp.maximum(settings.GAMMA_DECAY * self.gamma, dot(s, s)), self.gamma)
        return Pairs(
            with_row(self.s, self.slot, s, on),
            with_row(self.y, self.slot, y, on),
            jnp.where(forget, 0, inverse),
            jnp.where(forget, 0, gamma),
            jnp.where(on, (self.slot + 1) % len(self.s), self.slot),
        )
