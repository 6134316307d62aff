"""The search finds the best mean, which each problem here has in closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gpso_jax as gpso
from gpso_jax import Evaluation, Real


def runs(fun, space, algorithm=None, count=12, evaluations=8000, lanes=1, **options):
    problem = gpso.Problem(fun, space, stochastic=True, **options)
    limits = {"max_evaluations": evaluations, "lanes": lanes}
    return jax.device_get(
        jax.lax.map(
            lambda key: gpso.solve(problem, algorithm, key=key, **limits), jnp.arange(count)
        )
    )


def other(key):
    return jax.random.normal(jax.random.fold_in(key, 1))


def newsvendor(stock, key):
    return 10 * jnp.minimum(stock, jax.random.exponential(key)) - stock


@pytest.mark.parametrize("algorithm", [None, pytest.param(gpso.SHADE(), marks=pytest.mark.slow)])
def test_a_newsvendor_stocks_the_critical_quantile_and_not_the_median(algorithm):
    result = runs(newsvendor, Real(0, 10), algorithm, evaluations=30_000, maximize=True)
    assert abs(np.median(result.x) - np.log(10)) < 0.3  # The median demand is 0.69.


@pytest.mark.slow
def test_skewed_noise_whose_size_depends_on_x_does_not_mislead():
    def cost(x, key):  # The median is least at 1.46.
        return ((x - 1) ** 2).sum() + 3 * (x + 5).sum() * (jax.random.exponential(key) - 1)

    assert (abs(np.median(runs(cost, Real(-5, 5, 2)).x, 0) - 1) < 0.12).all()


@pytest.mark.slow
def test_a_noisy_constraint_holds_on_average_and_an_exact_one_exactly():
    def model(x, key):
        cost = (x**2).sum() + x[0] * jax.random.normal(key)
        return Evaluation(cost, 2 - x[:2].sum() + other(key) / 2, (x[2:] ** 2).sum() - 1)

    result = runs(model, Real(-5, 5, 4), evaluations=30_000)
    assert result.success.mean() > 0.9
    x = result.x[result.success]
    assert (x[:, :2].sum(1) > 2).all() and abs((x[:, 2:] ** 2).sum(1) - 1).max() <= 1e-6
    assert np.median((x**2).sum(1)) < 3.4  # The optimum is 3.


@pytest.mark.slow
def test_a_chance_constraint():
    def model(x, key):
        return Evaluation(x.sum(), 1.0 * (jax.random.normal(key, (2,)) > x).any() - 0.1)

    result = runs(model, Real(-5, 5, 2))
    risk = 1 - stats.norm.cdf(result.x).prod(1)
    assert result.success.all() and risk.max() < 0.1 and np.median(risk) > 0.03


@pytest.mark.slow
def test_integers_under_a_noisy_constraint():
    weights, values = np.array([3.0, 4, 5]), np.array([4.0, 5, 7])

    def packing(x, key):
        worth = x @ (values + jax.random.normal(key, (3,)))
        return Evaluation(worth, x @ weights - 17.5 + other(key) / 2)

    result = runs(packing, [(0, 3)] * 3, integrality=1, maximize=True)
    best = max(c @ values for c in itertools.product(range(4), repeat=3) if c @ weights <= 17.5)
    assert result.success.all() and (result.x @ weights <= 17.5).all()
    assert np.median(result.x @ values) >= best - 1


@pytest.mark.slow
def test_failed_calls_spoil_no_mean_and_a_region_that_mostly_fails_is_left():
    def cost(x, key):
        chance = jnp.where(x[0] < 0, 0.95, 0.1)
        fails = jax.random.uniform(jax.random.fold_in(key, 1)) < chance
        return jnp.where(fails, jnp.nan, (x[0] + 1) ** 2 + x[1] ** 2 + jax.random.normal(key))

    result = runs(cost, Real(-5, 5, 2))
    assert result.success.all() and (result.x[:, 0] >= 0).all()
    assert abs(np.median(result.fun) - 1) < 0.2


@pytest.mark.slow
def test_many_variables_of_which_some_rest_on_a_bound():
    centre = np.linspace(-2, 2, 60)

    def cost(x, key):
        return ((x - centre - 0.1 * jax.random.normal(key, (60,))) ** 2).sum()

    result = runs(cost, Real(-1, 1, 60), count=2, evaluations=20_000)
    assert abs(result.x - centre.clip(-1, 1)).max() < 0.1


@pytest.mark.slow
def test_lanes_find_the_better_of_two_valleys_more_often():
    def cost(x, key):
        wide, narrow = ((x + 2) ** 2).sum() / 4, 2 * ((x - 3) ** 2).sum() - 1
        return jnp.minimum(wide, narrow) + jax.random.normal(key)

    one, many = (runs(cost, Real(-5, 5, 2), count=24, evaluations=40_000, lanes=k) for k in (1, 12))
    assert (many.x[:, 0] > 2).sum() > (one.x[:, 0] > 2).sum()


MEANS = np.array([0.3, 2, 1.5, 0.2, 2, 1.8, 2.5, 0, 2.2, 0.4])


@pytest.mark.slow
def test_labels_are_compared_and_not_averaged():
    def cost(label, key):
        return (jnp.asarray(MEANS) + jax.random.normal(key, (10,)))[label]

    found = runs(cost, gpso.Choice(range(10)), count=40, evaluations=3000).x
    assert (found == 7).mean() >= 0.75 and MEANS[found].max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 2])
def test_the_answer_is_x0_only_if_that_is_clearly_better(lanes):
    def gain(x, key):
        peak = 5 * jnp.exp(-((x - 3) ** 2).sum() / 0.02)
        return peak - 0.2 * ((x - 1) ** 2).sum() + 0.05 * jax.random.normal(key)

    problem = gpso.Problem(gain, Real(-5, 5, shape=2), stochastic=True, maximize=True)
    options = {"key": 0, "max_evaluations": 3000, "lanes": lanes}
    assert gpso.solve(problem, x0=[[0.0, 0.0], [3.0, 3.0]], **options).fun > 3.3
    poor = gpso.solve(problem, x0=[[0.0, 0.0], [-3.0, 0.0]], **options)
    np.testing.assert_allclose(poor.x, 1, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_calls_that_are_left_out_are_counted_and_minus_infinity_holds(host):
    def design(x, key):
        chance = np.random.default_rng(key).random() if host else jax.random.uniform(key)
        return Evaluation(-x, ineq=[jnp.where(chance < 0.2, jnp.inf, -1.0), -jnp.inf])

    options = {"stochastic": True, "host": host, "key": 0, "max_evaluations": 1500}
    with pytest.warns(UserWarning, match="left out of its means"):
        result = gpso.minimize(design, Real(0, 1), **options)
    assert result.feasible and result.failures / result.nfev == pytest.approx(0.2, abs=0.1)
    assert not host or result.failures == result.log["ineq[0]"].count(np.inf)
