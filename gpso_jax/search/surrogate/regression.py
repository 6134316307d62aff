"""Fitting a model to each output, which also measures its noise.

The sizes of the terms and the relevance of the variables follow the data, by one of MacKay's (1992)
updates of the evidence at each fit. So a model interpolates a smooth output, and is a regression
where there is noise or rounding. All sizes are kept as logarithms, and each point is divided by its
own standard deviation, so that near and far points are equally accurate even in 32 bits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.backend.linear import diagonal, dot
from gpso_jax.search.surrogate import settings
from gpso_jax.search.surrogate.surrogate import (
    ABSOLUTE,
    BENT,
    CURVED,
    DEGREES,
    ORDERS,
    RELATIVE,
    REMAINDER,
    ROUGH,
    SLOPE,
    Model,
    correlation,
    jitter,
)

_FIRST_SHARES = (0, -1, -3, -4, -5, -8, -6, -6)
"""The logarithm of each term's share of the changes seen, while nothing more is known."""
_FREE_CONSTANT = math.log(10)
"""c may differ from the centre's value by many times the noise there."""


class Prior(NamedTuple):
    """What is believed of an output. Sizes and relevances are logarithms."""

    sizes: jax.Array
    """The standard deviation of each term at distance 1. NaN stands for no belief."""
    relevance: jax.Array
    quadratic: jax.Array
    """The last model's term of degree 2, as a matrix."""

    @classmethod
    def blank(cls, outputs: int, variables: int) -> "Prior":
        """No belief about any of several outputs."""
        sizes = jnp.full((outputs, len(_FIRST_SHARES)), jnp.nan, float)
        quadratic = jnp.zeros((outputs, variables, variables), float)
        return cls(sizes, quadratic[:, 0], quadratic)


class Sample(NamedTuple):
    """The data. The first row is the centre, and a value of NaN is left out."""

    offsets: jax.Array
    values: jax.Array
    radius: jax.Array


class _Evidence(NamedTuple):
    """A number for each term, and for each variable's part in the curved terms."""

    terms: jax.Array
    variables: jax.Array


class _Pairs(NamedTuple):
    """The points that are closest to each other."""

    rows: jax.Array
    closeness: jax.Array
    """Near 1 for twins, and falling with the square of the distance."""


def fit(prior: Prior, sample: Sample) -> tuple[Prior, Model]:
    """Better beliefs and a model for each output, which are the columns of `sample.values`."""
    sound = ~jnp.isnan(sample.values[:, 0])
    squares = jnp.square(sample.offsets[:, None] - sample.offsets[None]).sum(2)
    counted = jnp.tri(len(sound), k=-1, dtype=bool) & sound[None] & sound[:, None]
    squares = jnp.where(counted, squares, jnp.inf)
    _, later = lax.top_k(-squares.min(1).astype(np.float32), settings.CLOSE_PAIRS)
    apart = squares[later].min(1) / (2 * settings.TWIN * sample.radius) ** 2
    pairs = _Pairs(jnp.stack([later, squares[later].argmin(1)]), 1 / (1 + apart))

    def one(prior: Prior, values: jax.Array) -> tuple[Prior, Model]:
        return _fit(prior, sample._replace(values=values), pairs)

    return jax.vmap(one, (0, 1))(prior, sample.values)


def _log(x: jax.Array) -> jax.Array:
    return jnp.log(jnp.maximum(abs(x), float(np.finfo(x.dtype).tiny) ** 0.8))


def _least_size(dtype: np.dtype) -> float:
    return 0.4 * math.log(np.finfo(dtype).tiny)


def _polar(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    length = jnp.sqrt((rows * rows).sum(1))
    return _log(length), rows / jnp.where(length > 0, length, 1)[:, None]


def _screened(sizes: jax.Array, logs: jax.Array, sample: Sample) -> tuple[jax.Array, jax.Array]:
    """Sizes of the right magnitude, and which values do not dwarf their neighbours."""
    change = sample.values - sample.values[0]
    nearness = 1 / (1 + jnp.square(sample.offsets / sample.radius).sum(1))
    weights = jnp.where(abs(change) > 0, nearness, 0)
    count, weights = (weights > 0).sum(), weights / jnp.maximum(weights.sum(), 1e-30)
    seen, limit = _log(jnp.nan_to_num(change)), jnp.log(settings.OUTLIER)
    guess = dot(seen, weights) - dot(logs, weights) + np.array(_FIRST_SHARES, seen.dtype)
    guess = jnp.where(count > 0, guess.at[RELATIVE].min(-5), _least_size(seen.dtype))
    fitting = dot(seen - (sizes[:, None] + logs).max(0), weights) < limit
    sizes = jnp.where(fitting & (count > 2), sizes, guess).at[SLOPE].set(guess[SLOPE])
    surprise = seen - (sizes[:, None] + logs).max(0)
    plausible = surprise - jnp.maximum(dot(surprise, weights), 0) < limit
    sizes = sizes.at[SLOPE].add(jnp.log(settings.FREE_SLOPE))
    return sizes, (plausible & ~jnp.isnan(change)).at[0].set(True)


def _fit(prior: Prior, sample: Sample, pairs: _Pairs) -> tuple[Prior, Model]:
    stretch, dtype = jnp.exp(prior.relevance), sample.values.dtype
    plain, straight = _polar(sample.offsets)
    length, bent = _polar(sample.offsets * stretch[None])
    # The logarithm of each term at each point, for a size of 1.
    orders, relative = ORDERS.astype(dtype), _log(jnp.nan_to_num(sample.values))
    logs = jnp.vstack([plain, orders[BENT, None] * length[None], plain, 0 * plain, relative])
    sizes, used = _screened(prior.sizes, logs, sample)
    logs += sizes[:, None]
    noise = jnp.logaddexp(2 * logs[ABSOLUTE], 2 * logs[RELATIVE]) / 2
    logs = jnp.vstack([logs, jnp.full_like(noise, noise[0] + _FREE_CONSTANT)])
    deviation = jax.nn.logsumexp(2 * logs, 0) / 2
    shares = jnp.where(used[None], jnp.exp(logs - deviation[None]), 0)
    change = jnp.where(used, sample.values - sample.values[0], 0)
    data = jnp.sign(change) * jnp.exp(_log(change) - deviation)

    directions = jnp.stack([straight, bent])
    lengths = jnp.exp(length - jnp.log(sample.radius))
    kernel = _Kernel.of(shares, directions, lengths)
    whitener = kernel.whitener(used)
    inverse = dot(whitener.T, whitener)
    weights = dot(dot(whitener, data), whitener)
    shown, freedom = kernel.shown(weights), kernel.freedom(inverse)
    values = jnp.where(used, sample.values, jnp.nan)
    ceiling, confirmed = _noise_of_pairs(pairs, kernel, noise, weights, inverse, values)

    # Too few points fix a Hessian, so change the last one least, as far as it still fits the data.
    old = (dot(sample.offsets, prior.quadratic) * sample.offsets).sum(1)
    old = dot(whitener, jnp.where(used, jnp.sign(old) * jnp.exp(_log(old) - deviation), 0))
    kept = jnp.nan_to_num(dot(old, dot(whitener, data)) / dot(old, old), posinf=0)
    kept = jnp.clip(kept, 0, settings.MEMORY)
    weights -= jnp.where(kept > 0, kept * dot(old, whitener), 0)
    quadratic = jnp.where(kept > 0, kept * prior.quadratic, 0)

    at_radius = sizes + orders * jnp.log(sample.radius)
    at_radius = jnp.append(at_radius.at[RELATIVE].add(relative[0]), logs[-1, 0])
    scale = at_radius[:-1].max()
    scaled, linear = jnp.exp(at_radius - scale), dot(weights, kernel.columns)
    proof = (jnp.minimum(freedom.terms, shown.terms)[ABSOLUTE:] / settings.NOISE_PROOF) ** 4
    proven = (proof / (1 + proof) * jnp.exp(at_radius[ABSOLUTE:-1])).max()
    model = Model(
        centre=sample.values[0],
        scale=jnp.exp(scale),
        sizes=scaled,
        stretch=stretch,
        directions=directions,
        lengths=lengths,
        shares=shares,
        weights=weights,
        constant=scaled[-1] * linear[-1],
        slope=scaled[SLOPE] * linear[:-1],
        quadratic=quadratic * jnp.exp(2 * jnp.log(sample.radius) - scale),
        whitener=whitener,
        noise=proven * confirmed * jnp.minimum(ceiling, 1) ** 2,
        suspected=proven * (1 - confirmed),
    )
    axes, second = bent * stretch[None], CURVED.start
    quadratic += jnp.exp(sizes[second]) * dot(axes.T * (weights * shares[second])[None], axes)
    better = _updated(Prior(sizes, prior.relevance, quadratic), shown, freedom)
    most = jnp.where(ceiling < 1, sizes[ABSOLUTE:] + jnp.log(ceiling), jnp.inf)
    sizes = jnp.maximum(better.sizes.at[ABSOLUTE:].min(most), _least_size(dtype))
    ends = math.log(np.finfo(dtype).eps), jnp.log(settings.MOST_RELATIVE_NOISE)
    return better._replace(sizes=sizes.at[RELATIVE].set(jnp.clip(sizes[RELATIVE], *ends))), model


class _Kernel(NamedTuple):
    """The covariance of the scaled data, term by term."""

    columns: jax.Array
    """The factors of the slope and the constant."""
    curved: jax.Array
    """A matrix for each degree, and the remainder's."""
    white: jax.Array
    """The diagonals of the terms that are unrelated between points."""
    steepness: jax.Array
    """The derivative of the curved terms by the cosines between the points."""
    bent: jax.Array

    @classmethod
    def of(cls, shares: jax.Array, directions: jax.Array, lengths: jax.Array) -> "_Kernel":
        bent, outer = directions[1], shares[:, :, None] * shares[:, None]
        cosine = dot(bent, bent.T)
        lower = [part * cosine ** (k - 1) for k, part in zip(DEGREES, outer[CURVED], strict=True)]
        level = 2 * lengths[:, None] * lengths[None]
        level /= lengths[:, None] ** 2 + lengths[None] ** 2 + 1e-30
        alike, rise = jax.jvp(correlation, (level * cosine,), (level,))
        steepness = sum(k * part for k, part in zip(DEGREES, lower, strict=True))
        return cls(
            columns=jnp.hstack([shares[SLOPE][:, None] * directions[0], shares[-1][:, None]]),
            curved=jnp.stack([*(part * cosine for part in lower), outer[REMAINDER] * alike]),
            white=shares[ROUGH:-1] ** 2,
            steepness=steepness + outer[REMAINDER] * rise,
            bent=bent,
        )

    def whitener(self, used: jax.Array) -> jax.Array:
        """The inverse of the Cholesky factor of the whole."""
        dtype = self.bent.dtype
        whole = dot(self.columns, self.columns.T) + sum(self.curved)
        whole += diagonal(self.white.sum(0) + jnp.where(used, jitter(dtype), 1))
        root = lax.linalg.cholesky(whole, symmetrize_input=False)
        identity = jnp.eye(len(root), dtype=dtype)
        return lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)

    def shown(self, weights: jax.Array) -> _Evidence:
        """How much of each term the data show: αᵀKⱼα."""
        pulled, size = weights[:, None] * self.bent, len(weights)
        curved = dot(dot(self.curved.reshape(-1, size), weights).reshape(-1, size), weights)
        variables = dot(self.steepness, pulled) * pulled
        return self._evidence(dot(weights, self.columns) ** 2, curved, weights**2, variables)

    def freedom(self, inverse: jax.Array) -> _Evidence:
        """How much the beliefs expect, which is each term's degrees of freedom: tr K⁻¹Kⱼ."""
        linear = (dot(inverse, self.columns) * self.columns).sum(0)
        curved = dot(self.curved.reshape(len(self.curved), -1), inverse.ravel())
        variables = dot(inverse * self.steepness, self.bent) * self.bent
        return self._evidence(linear, curved, jnp.diagonal(inverse), variables)

    def _evidence(
        self, linear: jax.Array, curved: jax.Array, own: jax.Array, variables: jax.Array
    ) -> _Evidence:
        terms = jnp.hstack([linear[:-1].sum(), curved, dot(self.white, own)])
        return _Evidence(jnp.maximum(terms, 1e-12), jnp.maximum(variables.sum(0), 1e-12))


def _updated(prior: Prior, shown: _Evidence, freedom: _Evidence) -> Prior:
    """Each belief, scaled by how much more the data show than it expects."""
    least = jnp.full_like(shown.terms, settings.LEAST_FREEDOM)
    least, white = least.at[ABSOLUTE:].set(settings.LEAST_NOISE_FREEDOM), freedom.terms[ROUGH:] ** 2
    expected = freedom.terms.at[ROUGH:].add(settings.NOISE_DOUBT * white / (1 + white))
    sizes = prior.sizes + jnp.clip(jnp.log((shown.terms + least) / expected) / 2, -3, 3)
    # The sizes already follow what all variables have in common.
    own = shown.variables * (freedom.variables.sum() + 1) / (shown.variables.sum() + 1)
    pull = settings.RELEVANCE_PULL * prior.relevance
    ratio = (own + 0.5 + jnp.maximum(-pull, 0)) / (freedom.variables + 0.5 + jnp.maximum(pull, 0))
    change = jnp.nan_to_num(jnp.clip(settings.RELEVANCE_RATE * jnp.log(ratio), -0.5, 0.5))
    return Prior(sizes, jnp.clip(prior.relevance + change, -5, 5), prior.quadratic)


def _noise_of_pairs(
    pairs: _Pairs,
    kernel: _Kernel,
    noise: jax.Array,
    weights: jax.Array,
    inverse: jax.Array,
    values: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """How many times the believed noise the closest pairs allow, and on how much evidence.

    Noise parts close points as much as distant ones. A poor fit, which also leaves residuals, does
    not.
    """
    rows = pairs.rows
    variance, change = kernel.white[1:].sum(0)[rows], values[rows[0]] - values[rows[1]]
    size = jnp.exp(noise[rows] - noise[rows].max(0, keepdims=True))
    residual = jnp.sqrt(variance) * weights[rows] * size
    freedom = (variance * jnp.diagonal(inverse)[rows]).min(0) + 1e-20
    jumps = (residual[0] - residual[1]) ** 2 / (size * size).sum(0) / freedom
    # Equal values are what rounding gives, and no sign that there is no noise.
    logs = jnp.where(abs(change) > 0, _log(jumps) / 2, 0)
    counts = jnp.where(jnp.isnan(change), 0, pairs.closeness * jnp.minimum(freedom, 1))
    typical = jnp.exp(dot(counts, logs) / (counts.sum() + 1e-3))
    confirmed = jnp.minimum(counts.sum() / settings.CONFIRMING_FREEDOM, 1) ** 4
    return jnp.nan_to_num(settings.NOISE_OVER_PAIRS * typical, nan=1), confirmed
