"""The search distribution of CMA-ES, and how it learns.

This is the active CMA-ES with diagonal decoding of Akimoto and Hansen (Evolutionary Computation,
2020), whose symbols and learning rates are used here. A sample is m + σD·A·z, where the diagonal σD
learns quickly and A is the Cholesky factor of a correlation matrix. A is updated by multiplication,
so the covariance, whose condition is the square of A's, is never formed.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.algorithms.base import clipped
from gpso_jax.algorithms.sampling import BEND, folded, ranks, unfolded
from gpso_jax.backend.linear import diagonal, dot
from gpso_jax.problem.pytree import pytree
from gpso_jax.problem.ranking import Score

_WIDEST = 1 / 3
"""The largest deviation, as a share of a range. Wider samples would only be mirrored back."""
_MOST_FORGOTTEN = 0.9
"""No update takes more than this share of a variance away, so the matrix stays definite."""
_LONGEST_PATH = 30.0
"""In standard deviations. Only rounding in a nearly singular factor gives a longer one."""
_PLATEAU_GROWTH = 1.4
"""How much the distribution widens after a generation in which all points tie."""
_PLATEAU_PATIENCE = 10
"""After this many such generations in a row, there is nothing left to learn."""
_RESOLUTION = 16
"""A deviation of fewer rounding errors than this has no effect."""
_SIGMA, _DIAGONAL, _FACTOR = range(3)
"""The parts that are learnt, σ, D and A, as indices of their paths and rates."""


class Evidence(NamedTuple):
    """Sums over a generation's draws z. A leading axis of 2 is the better half, then the worse."""

    shift: jax.Array
    """Σ w·z over the better half."""
    moments: jax.Array
    """Σ |w|·z·zᵀ, or only its diagonal. The worse draws are scaled to the length √n."""
    weight: jax.Array
    """Σ |w|."""
    squares: jax.Array
    """Σ w²."""
    points: jax.Array
    """The number of points (λ)."""


@pytree
class Gaussian:
    """A normal distribution that is folded into a box, with the evidence for its next update.

    A generation is any number of calls of `sample` and `observed`, and then one of `updated`.
    """

    mean: jax.Array
    """m, before folding."""
    scale: jax.Array
    """σD: each coordinate's standard deviation, as a share of its range."""
    factor: jax.Array | None
    """A, with rows of length 1. None in the diagonal form, which is linear in time and memory."""
    paths: jax.Array
    """The evolution paths of σ, of D and, if there is a factor, of A."""
    filled: jax.Array
    """γ: the variance that each path would have reached under random selection."""
    evidence: Evidence | None
    """None if there is none yet and every generation comes in one batch."""
    ties: jax.Array
    """For how many generations in a row all points have tied."""
    low: jax.Array
    high: jax.Array
    integer: jax.Array | None
    """Which coordinates are rounded; None if none is."""

    @classmethod
    def at(
        cls, mean: jax.Array, sigma: Any, low: Any, high: Any, integer: Any, full: bool
    ) -> "Gaussian":
        """A distribution around a point of the box. `sigma` is a share of each range.

        `integer` is a NumPy mask, and `full` says whether to learn correlations.
        """
        size, paths = len(mean), 2 + full
        moments = jnp.zeros((2, size, size) if full else (2, size))
        gaussian = cls(
            mean=mean,
            scale=jnp.full(size, sigma, float),
            factor=jnp.eye(size) if full else None,
            paths=jnp.zeros((paths, size)),
            filled=jnp.zeros(paths),
            evidence=Evidence(jnp.zeros(size), moments, jnp.zeros(2), jnp.zeros(2), jnp.zeros(())),
            ties=jnp.int32(0),
            low=jnp.asarray(low),
            high=jnp.asarray(high),
            integer=jnp.asarray(integer) if np.any(integer) else None,
        )
        return replace(gaussian, mean=unfolded(mean, *gaussian._box))

    @property
    def centre(self) -> jax.Array:
        """The mean as a point of the box."""
        return folded(self.mean, *self._box)

    @property
    def spread(self) -> jax.Array:
        """The largest deviation of a real coordinate, as a share of its range; 0 if none moves."""
        return jnp.where(self._real, self.scale, 0).max()

    @property
    def should_restart(self) -> jax.Array:
        """Whether it has shrunk to rounding error, become singular, or stayed on a plateau."""
        least = _RESOLUTION * jnp.finfo(self.mean.dtype).eps
        stuck = (self.ties >= _PLATEAU_PATIENCE) | (self._real.any() & (self.spread < least))
        return stuck if self.factor is None else stuck | (_diagonal(self.factor).min() < least)

    def sample(self, draws: jax.Array) -> jax.Array:
        """The points of the box for standard normal draws, one in each row."""
        steps = draws if self.factor is None else dot(draws, self.factor.T)
        points = self.mean[None] + (self.scale * self._width)[None] * steps
        return folded(points, *(part[None] for part in self._box))

    def observed(self, draws: jax.Array, score: Score, live: jax.Array | None = None) -> "Gaussian":
        """Rank the live rows among themselves, and add them to the evidence."""
        live = jnp.ones(len(draws), bool) if live is None else live
        count, free = live.sum(dtype=float), self._width > 0
        rank, middle = ranks(score, live), (count + 1) / 2
        signed = jnp.where(live & (rank != middle), jnp.log(middle / rank), 0)
        better = np.array([[True], [False]])
        weights = jnp.maximum(jnp.where(better, signed[None], -signed[None]), 0)
        z = jnp.where(free[None], draws, 0)
        shortened = free.sum(dtype=float) / jnp.maximum((z**2).sum(1), 1e-20)
        scaled = jnp.where(better, weights, weights * shortened[None])
        if self.factor is None:
            moments = dot(scaled, z**2)
        else:
            weighted = (scaled[:, None] * z.T[None]).reshape(-1, len(z))
            moments = dot(weighted, z).reshape(2, *self.factor.shape)
        shift = dot(weights[0], z)
        new = Evidence(shift, moments, weights.sum(1), (weights**2).sum(1), count)
        total = new if self.evidence is None else jax.tree.map(jnp.add, self.evidence, new)
        return replace(self, evidence=total)

    def updated(self) -> "Gaussian":
        """The next generation's distribution, with no evidence yet."""
        evidence, factor = self.evidence, self.factor
        assert evidence is not None
        free = (self._width > 0).astype(float)
        n = jnp.maximum(free.sum(), 1)
        informed = evidence.weight[0] > 0
        weight = jnp.where(evidence.weight > 0, evidence.weight, 1)
        mass = [
            jnp.where(informed, evidence.weight[k] ** 2 / evidence.squares[k], 1) for k in (0, 1)
        ]
        rates = _rates(n, mass, evidence.points, factor is not None)
        z = evidence.shift / weight[0]
        y = z if factor is None else dot(factor, z)

        # While σ is far too small, its path is long and the other paths stall (h_σ).
        kept = jnp.where(informed, 1 - rates.path, 1)
        gain = jnp.sqrt((1 - kept**2) * mass[0])
        filled = kept**2 * self.filled + 1 - kept**2
        path = kept[0] * self.paths[0] + gain[0] * z
        length = (path**2).sum()
        steady = length < (2 + 4 / (n + 1)) * n * filled[0]
        paths = kept[1:, None] * self.paths[1:] + jnp.where(steady, gain[1:, None] * y[None], 0)
        filled = jnp.where(steady | (np.arange(len(kept)) == _SIGMA), filled, kept**2 * self.filled)
        expected = jnp.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        growth = jnp.exp(rates.sigma * (jnp.sqrt(length) / expected - jnp.sqrt(filled[0])))

        # From here on a change is relative to the distribution: 0 leaves it as it is.
        used = jnp.where(informed, free, 0)
        if factor is None:
            halves = evidence.moments / weight[:, None] - used[None]
            stretch = jnp.exp(
                _change(rates, _DIAGONAL, paths[0] ** 2 - filled[1] * used, halves) * used / 2
            )
        else:
            halves = evidence.moments / weight[:, None, None] - diagonal(used)[None]
            factor, stretch = _reshaped(factor, rates, paths, filled[1:], halves, used)

        scale = self.scale * jnp.where(informed, growth * stretch, _PLATEAU_GROWTH)
        moved = replace(
            self,
            mean=self.mean + self.scale * self._width * y,
            scale=clipped(scale, jnp.finfo(scale.dtype).eps ** 2, _WIDEST),
            factor=factor,
            paths=jnp.concatenate([path[None], paths / stretch[None]]),
            filled=filled,
            evidence=jax.tree.map(jnp.zeros_like, evidence),
            ties=jnp.where(informed, 0, self.ties + 1),
        )
        return moved._with_margin(1 / (n * jnp.maximum(evidence.points, 2)))

    def _with_margin(self, margin: jax.Array) -> "Gaussian":
        """Keep a chance of `margin` that an integer changes, after Hamano et al. (GECCO 2022)."""
        if self.integer is None:
            return self
        rounded, whole = self.integer & (self._width > 0), jnp.round(self.mean)
        width = jnp.where(rounded, self._width, 1)
        # The distances to where the rounding changes, in standard deviations.
        farthest, deviation = math.sqrt(2) * lax.erf_inv(1 - margin), self.scale * width
        below = jnp.minimum((0.5 + (self.mean - whole)) / deviation, farthest)
        above = jnp.minimum((0.5 - (self.mean - whole)) / deviation, farthest)
        return replace(
            self,
            mean=jnp.where(rounded, whole + (below / (below + above) - 0.5), self.mean),
            scale=jnp.where(rounded, 1 / ((below + above) * width), self.scale),
        )

    @property
    def _width(self) -> jax.Array:
        """Each range; 0 for a coordinate with only one value."""
        width = self.high - self.low
        return width if self.integer is None else jnp.where(self.integer & (width <= 1), 0, width)

    @property
    def _real(self) -> jax.Array:
        return self._width > 0 if self.integer is None else (self._width > 0) & ~self.integer

    @property
    def _box(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The arguments of `folded`. Integers are only mirrored, which keeps their cells even."""
        integer = np.zeros(1, bool) if self.integer is None else self.integer
        return self.low, self.high, jnp.where(integer, 0, BEND)


class _Rates(NamedTuple):
    """Learning rates. The arrays are in the order of the paths, and only `path` applies to σ."""

    path: jax.Array
    rank_one: jax.Array
    rank_mu: jax.Array
    negative: jax.Array
    """The summed weight of the worse half, where the better half has 1."""
    sigma: jax.Array
    """c_σ / d_σ."""


def _rates(n: jax.Array, mass: list[jax.Array], count: jax.Array, full: bool) -> _Rates:
    """The rates in `n` dimensions, given each half's effective sample size (μ_w)."""
    mu, parts = mass[0], np.arange(2 + full)
    entries_per_row = jnp.where(parts == _FACTOR, 1 + (n - 1) / 2, 1)
    rank_one = 1 / (2 * (entries_per_row + 1) * (n + 1) ** 0.75 + mu / 2)
    rank_mu = rank_one * (mu + 1 / mu - 2 + count / (2 * count + 10))
    rank_mu = jnp.clip(rank_mu, 1e-20, _MOST_FORGOTTEN - rank_one)
    negative = 1 + jnp.minimum(rank_one / rank_mu, 2 * mass[1] / (mu + 2))
    cumulation = (mu + 2) / (n + mu + 5)
    damping = 1 + cumulation + 2 * jnp.maximum(jnp.sqrt(abs(mu - 1) / (n + 1)) - 1, 0)
    path = jnp.where(parts == _SIGMA, cumulation, jnp.sqrt(mu * rank_one) / 2)
    return _Rates(path, rank_one, rank_mu, negative, cumulation / damping)


def _change(rates: _Rates, part: int, path: jax.Array, halves: jax.Array) -> jax.Array:
    """The rank-one update plus the active rank-μ update."""
    active = halves[0] - rates.negative[part] * halves[1]
    return rates.rank_one[part] * path + rates.rank_mu[part] * active


def _reshaped(
    factor: jax.Array,
    rates: _Rates,
    paths: jax.Array,
    filled: jax.Array,
    halves: jax.Array,
    used: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The next A, and what D is multiplied by."""
    identity = jnp.eye(len(factor))
    inverse = lax.linalg.triangular_solve(factor, identity, lower=True)
    paths = clipped(dot(paths, inverse.T), -_LONGEST_PATH, _LONGEST_PATH) * used[None]
    # D slows down as correlations grow (1/β), or it would wreck them. Both ends of A's spectrum
    # are estimated from within.
    condition = jnp.sqrt(jnp.outer((factor**2).sum(0), (inverse**2).sum(1)).max())
    change = _change(rates, _DIAGONAL, paths[0] ** 2 - filled[0] * used, _diagonal(halves))
    stretch = jnp.exp(jnp.where(condition < jnp.inf, change / (2 * condition), 0))

    # The Frobenius norm bounds what the worse half can take away in any direction.
    spare = _MOST_FORGOTTEN * (1 - rates.rank_one - rates.rank_mu)
    most = spare / (rates.rank_mu * jnp.sqrt((halves[1] ** 2).sum()))
    rates = rates._replace(negative=jnp.minimum(rates.negative, most))
    outer = paths[1][:, None] * paths[1][None] - diagonal(filled[1] * used)
    target = identity + _change(rates, _FACTOR, outer, halves)
    factor = dot(factor, lax.linalg.cholesky(target, symmetrize_input=False))
    lengths = jnp.sqrt((factor**2).sum(1))
    factor, least = factor / lengths[:, None], jnp.finfo(factor.dtype).eps
    factor = jnp.where(jnp.eye(len(factor), dtype=bool), jnp.maximum(factor, least), factor)
    return factor, stretch * lengths


def _diagonal(matrices: jax.Array) -> jax.Array:
    # Not `jnp.diagonal`, which branches on the platform.
    size = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, axis=flat.ndim - 1)
