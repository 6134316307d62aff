"""The polish finds out that its differences measure noise or rounding, and only then."""

import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.noise import Noise
from gpso_jax.search.local.slopes import Linear

BOX = Box(np.zeros(2), np.full(2, 4.0), np.zeros(2, bool), np.full(2, 4.0))


def smooth(x):
    return np.array([3 + np.sin(x[0]) * x[1], x[0] - x[1] ** 2])


def noisy(x):
    rng = np.random.default_rng(list(x.tobytes()))
    return smooth(x) * [1, 1 + 1e-4 * rng.normal()]


def width_after_a_walk(function):
    noise, models = Noise.unseen(2), []
    for x in np.random.default_rng(0).uniform(0.5, 3.5, (40, 2)):
        steps = np.asarray(BOX.small_step(x))
        rises = [function(x + step) - function(x) for step in np.diag(steps)]
        models.append(Linear(x, function(x), np.transpose(rises) / steps * BOX.unit))
        if len(models) > 1:
            noise, _ = noise.seeing(*models[-2:], BOX, jnp.bool_(True))
    return float(noise.width)


def test_the_width_follows_what_the_calls_show():
    assert width_after_a_walk(smooth) == width_after_a_walk(lambda x: abs(smooth(x))) == 0
    assert 0.002 < width_after_a_walk(noisy) <= 0.02  # About the root of 1e-4.
    assert width_after_a_walk(lambda x: smooth(x).round(3)) == 0.01


@pytest.mark.slow
def test_a_noisy_equality_is_met_under_a_large_budget():
    def simulate(x):
        error = 1 + 1e-3 * np.random.default_rng(list(x.tobytes())).uniform(-1, 1, 2)
        return gpso.Evaluation((10 + x.sum()) * error[0], eq=(x @ x - 4) * error[1])

    options = {"host": True, "max_evaluations": 3000}
    for key in range(3):
        result = gpso.minimize(simulate, gpso.Real(-3, 3, shape=4), key=key, **options)
        assert result.feasible and result.x.sum() < -3.95
