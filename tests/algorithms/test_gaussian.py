"""The distribution of CMA-ES: its update against the paper's in NumPy, and its safeguards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gpso_jax.algorithms.gaussian import Gaussian
from gpso_jax.algorithms.sampling import BEND, folded, ranks, unfolded
from gpso_jax.problem.ranking import Score

N, COUNT = 6, 12
rng = np.random.default_rng(0)
LOW, HIGH = -np.arange(1.0, N + 1), np.arange(2.0, N + 2)
Z, COST = rng.normal(size=(COUNT, N)), rng.normal(size=COUNT)
ALL = np.ones(COUNT, bool)
observed, updated = jax.jit(Gaussian.observed), jax.jit(Gaussian.updated)


def start(full=True, sigma=0.05):
    return Gaussian.at(jnp.full(N, 0.3), sigma, LOW, HIGH, False, full)


@pytest.mark.parametrize("count", [9, 200])
def test_ranks_are_scipys_among_the_live(count):
    cost, excess = rng.choice([0, 1, 2, np.inf], count), rng.choice([0.0, 0.0, 1.0], count)
    live = rng.random(count) < 0.7
    expected = stats.rankdata((10 * excess + cost.clip(0, 3))[live])
    np.testing.assert_array_equal(jax.jit(ranks)(Score(cost, excess), live)[live], expected)


def test_folding_is_smooth_and_reaches_the_whole_box():
    x = np.linspace(-40, 40, 8001)
    y = np.asarray(folded(x, 1.0, 11.0, BEND))
    assert (y.min(), y.max()) == pytest.approx((1, 11), abs=1e-12)
    assert abs(np.diff(y, 2)).max() < 1.01e-3  # A kink would give 2e-2.
    np.testing.assert_array_equal(y[(x > 1.6) & (x < 10.4)], x[(x > 1.6) & (x < 10.4)])
    np.testing.assert_allclose(folded(unfolded(y, 1.0, 11.0, BEND), 1.0, 11.0, BEND), y)


@pytest.mark.parametrize("full", [False, True])
def test_a_first_update_is_the_papers(full):
    z, w = Z[COST.argsort()], np.log((COUNT + 1) / 2) - np.log(np.arange(1, COUNT + 1))
    good, bad = w.clip(0) / w.clip(0).sum(), w.clip(None, 0) / w.clip(None, 0).sum()
    mu, shift = 1 / (good**2).sum(), good @ z

    def change(freedom):
        c1 = 1 / (2 * (freedom / N + 1) * (N + 1) ** 0.75 + mu / 2)
        cmu, cc = c1 * (mu + 1 / mu - 2 + COUNT / (2 * COUNT + 10)), np.sqrt(mu * c1) / 2
        weights = good - bad * min(1 + c1 / cmu, 1 + 2 / (bad**2).sum() / (mu + 2))
        scaled = weights * np.where(weights < 0, N / (z**2).sum(1), 1)
        rank_one = cc * (2 - cc) * (mu * np.outer(shift, shift) - np.eye(N))
        return c1 * rank_one + cmu * ((z.T * scaled) @ z - weights.sum() * np.eye(N))

    cs = (mu + 2) / (N + mu + 5)
    length = np.sqrt(mu) * np.linalg.norm(shift) / stats.chi(N).mean()
    sigma = 0.05 * np.exp(cs / (1 + cs) * np.sqrt(cs * (2 - cs)) * (length - 1))
    d = sigma * np.exp(np.diag(change(N)) / 2)
    covariance = np.outer(d, d) * (np.eye(N) + full * change(N * (N + 1) / 2))

    new = updated(observed(start(full), Z, Score(COST, None), ALL))
    root = new.scale[:, None] * (new.factor if full else np.eye(N))
    np.testing.assert_allclose(new.mean, 0.3 + 0.05 * (HIGH - LOW) * shift, rtol=1e-12)
    np.testing.assert_allclose(root @ root.T, covariance, rtol=1e-3)  # E|z| is approximated.
    assert not any(np.any(part) for part in new.evidence)


def test_evidence_adds_up_over_steps_and_ignores_dead_rows():
    first, score = np.arange(COUNT) < 5, Score(COST, None)
    both = observed(observed(start(), Z, score, first), Z, score, ~first)
    parts = [
        observed(start(), Z[rows], Score(COST[rows], None)).evidence for rows in (first, ~first)
    ]
    for total, a, b in zip(both.evidence, *parts, strict=True):
        np.testing.assert_allclose(total, a + b, atol=1e-12)


@pytest.mark.parametrize("value", [1.0, np.inf])
def test_a_plateau_widens_it_in_place_until_it_is_spent(value):
    gaussian, spent = start(sigma=1e-3), []
    for _ in range(10):
        gaussian = updated(observed(gaussian, Z, Score(np.full(COUNT, value), None), ALL))
        spent.append(bool(gaussian.should_restart))
    assert spent == [False] * 9 + [True]
    np.testing.assert_allclose(gaussian.scale, 1e-3 * 1.4**10)
    np.testing.assert_array_equal(gaussian.mean, start().mean)


def test_an_integer_keeps_its_margin():
    integer = np.arange(N) < 3
    gaussian = Gaussian.at(jnp.full(N, 0.3), 1e-6, LOW - 0.5, HIGH + 0.5, integer, False)
    new = updated(observed(gaussian, Z, Score(COST, None), ALL))
    changes = 2 * stats.norm(new.mean, new.scale * (HIGH - LOW + 1)).sf(0.5)
    np.testing.assert_allclose(changes, integer / (N * COUNT), atol=1e-9)
    assert new.spread < 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 8, 300])
def test_it_stays_finite_in_32_bits_long_after_it_has_converged(float32, count):
    """On a level valley that is infinitely narrow, then on a cone. One coordinate is fixed."""
    low, high = np.float32([-1, -1, -1, 2]), np.float32([1, 1, 1, 2])

    @jax.jit
    def search(slope):
        def generation(gaussian, key):
            z = jax.random.normal(key, (count, 4))
            x = gaussian.sample(z)
            cost = abs(x[:, 0] - x[:, 1]) + slope * abs(x - 0.3)[:, :3].sum(1)
            gaussian = gaussian.observed(z, Score(cost, None)).updated()
            return gaussian, (gaussian.should_restart, cost.min(), ((low <= x) & (x <= high)).all())

        first = Gaussian.at(jnp.array([0.5, 0, 0, 2]), 0.2, low, high, False, True)
        return jax.lax.scan(generation, first, jax.random.split(jax.random.key(0), 2000))

    for slope in (0.0, 1.0):
        last, (spent, cost, inside) = jax.device_get(search(slope))
        assert inside.all() and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(last))
    assert spent.any() and cost[spent.argmax()] < 1e-3
