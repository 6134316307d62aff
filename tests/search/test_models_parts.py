"""The archive, the regression and the step on models, against plain NumPy and known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.surrogate.archive import Archive
from gpso_jax.search.surrogate.regression import Prior, Sample, fit
from gpso_jax.search.surrogate.subproblem import Region, best_step
from gpso_jax.search.surrogate.surrogate import means

RADIUS = 0.1
UNIT = np.ones(2)
fitted = jax.jit(fit)


def offsets(seed=0):
    """The centre, four twins of it, and points around."""
    points = np.random.default_rng(seed).uniform(-RADIUS, RADIUS, (40, 2))
    points[0], points[1:5] = 0, 0.005 * points[1:5]
    return points


def models_of(points, values):
    prior = Prior.blank(2, 2)
    for _ in range(12):
        prior, models = fitted(prior, Sample(points, values, np.float64(RADIUS)))
    return prior, models


def smooth(d):
    """A cost, and the constraint of a disc of radius 0.05."""
    return np.stack([3 + 6 * d[..., 0] + 8 * d[..., 1], (d * d).sum(-1) - 0.05**2], -1)


@pytest.mark.slow
def test_smooth_outputs_are_interpolated_and_show_no_noise():
    _, models = models_of(offsets(), smooth(offsets()))
    u = np.array([0.7, -0.4])
    np.testing.assert_allclose(means(models, u), smooth(RADIUS * u), atol=1e-7)
    assert (models.noise < 1e-7).all()


@pytest.mark.parametrize("seed", range(3))
def test_each_output_gets_its_own_noise(seed):
    points, deviations = offsets(seed), np.array([1e-2, 1e-5])
    noise = deviations * np.random.default_rng(seed + 10).normal(size=(40, 2))
    _, models = models_of(points, smooth(points) + noise)
    # Only the larger of the absolute and the relative part is given, so it errs low.
    assert (models.noise > deviations / 3).all() and (models.noise < 2 * deviations).all()
    fits = np.array([means(models, d / RADIUS) for d in points])
    assert ((fits - smooth(points)).std(0) < 0.6 * deviations).all()


def test_rounding_is_measured_as_noise():
    values = smooth(offsets())
    values[:, 0] = values[:, 0].round(2)
    _, models = models_of(offsets(), values)
    assert models.noise[0] == pytest.approx(0.01 / 12**0.5, rel=0.5)


def test_a_pole_is_not_taken_for_noise():
    points = offsets()
    values = smooth(points)
    values[:, 0] = 1 / (points[:, 0] + 1.02 * RADIUS)
    _, models = models_of(points, values)
    assert models.noise[0] < 1e-3 * values[0, 0]


def test_failures_and_huge_penalties_are_left_out():
    values = smooth(offsets())
    values[7], values[9, 0] = np.nan, 1e12
    _, models = models_of(offsets(), values)
    u = np.array([-0.2, 0.9])
    np.testing.assert_allclose(means(models, u), smooth(RADIUS * u), atol=1e-6)


def test_a_variable_that_enters_linearly_loses_its_relevance():
    points = offsets()
    values = smooth(points)
    values[:, 0] = np.sin(20 * points[:, 0]) + points[:, 1]
    prior, _ = models_of(points, values)
    assert prior.relevance[0, 0] > prior.relevance[0, 1] + 2


@pytest.mark.slow
def test_the_step_is_the_optimum_of_the_models():
    _, models = models_of(offsets(), smooth(offsets()))

    @jax.jit
    def step(models):
        one = jnp.ones(2)
        region = Region(-one, one, 0 * one, np.zeros(2, bool), one, one / 2)
        constraints = Constraints(np.zeros(1, bool), jnp.full(1, 1e-6))
        return best_step(models, region, constraints, jnp.zeros(1), jnp.bool_(False))

    found = step(models)
    # Down the slope (6, 8) to the disc's edge, where |slope| = λ · 2 · 0.05.
    np.testing.assert_allclose(RADIUS * found.u, [-0.03, -0.04], atol=1e-3)
    assert found.multipliers[0] == pytest.approx(100, rel=0.05)


def archive_of(points, capacity):
    archive = Archive.empty(capacity, jnp.zeros((1, 2)), 1)
    add = jax.jit(Archive.added)
    for point in points:
        archive = add(archive, point[None], np.ones((1, 1)), jnp.ones(1, bool), UNIT)
    return archive


def test_the_archive_knows_its_latest_points_exactly():
    points = np.random.default_rng(0).random((12, 2))
    archive = archive_of(points, 8)
    assert archive.holds(points).tolist() == [False] * 4 + [True] * 8
    assert not archive.holds(np.vstack([np.nextafter(points, 2), points[:, ::-1]])).any()


def test_a_cluster_does_not_push_out_the_points_that_show_the_slope():
    ring = RADIUS * np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
    cluster = 1e-4 * np.random.default_rng(0).normal(size=(20, 2))
    archive = archive_of(np.vstack([ring, [[5.0, 5]], cluster]), 32)
    rows, usable = archive.around(np.zeros(2), UNIT, RADIUS, 6)
    assert {0, 1, 2, 3} <= set(rows.tolist()) and 4 not in rows and usable.all()
