"""evosax's algorithms behind our interface."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import optax
import pytest

import gpso_jax as gpso
from gpso_jax.algorithms.evosax import Memory, _fitness
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.ranking import Score

algorithms = pytest.importorskip("evosax.algorithms")
CLASSES = {n: c for n, c in vars(algorithms).items() if isinstance(c, type) and hasattr(c, "ask")}
NEEDS = {
    "SV_CMA_ES": {"num_populations": 2},
    "SV_Open_ES": {"num_populations": 2},
    "GESMR_GA": {"num_groups": 1},
    "RandomSearch": {"sampling_fn": lambda key: jax.random.uniform(key, (4,), float, -2, 2)},
}
SPACE = {"x": gpso.Real(-4, 6, shape=2), "n": gpso.Integer(-3, 5), "y": gpso.Real(100, 900)}
PROBLEM = gpso.Problem(
    lambda p: ((p["x"] - 1.5) ** 2).sum() + (p["n"] - 2.2) ** 2 + p["y"] / 100,
    SPACE,
    ineq=lambda p: p["x"].sum() - 2,
)
OPTIMUM = 0.5 + 0.04 + 1


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSES)
def test_every_class_can_be_traced(name):
    algorithm = gpso.from_evosax(CLASSES[name], **NEEDS.get(name, {}))
    history = jax.eval_shape(lambda: gpso.solve(PROBLEM, algorithm, key=0, iterations=7).history)
    assert history.shape == (7,) and algorithm.label == name


@pytest.mark.slow
def test_both_kinds_find_an_optimum_on_a_bound_a_constraint_and_an_integer():
    both = [gpso.from_evosax(CLASSES[name]) for name in ("Sep_CMA_ES", "DifferentialEvolution")]
    runs = gpso.sweep(PROBLEM, both, key=0, runs=5, iterations=300)
    assert runs.algorithms == ("Sep_CMA_ES", "DifferentialEvolution") and runs.feasible.all()
    np.testing.assert_allclose(np.median(runs.fun[0], -1), OPTIMUM, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SNES", "PSO"])
def test_the_contract(float32, name):
    gpso.testing.check_algorithm(gpso.from_evosax(CLASSES[name]))


@pytest.mark.slow
def test_params_reach_evosax_in_quarters_of_the_box():
    algorithm = gpso.from_evosax(algorithms.Sep_CMA_ES, std_init=0.01)
    state = gpso.init(gpso.Real(0, 400), algorithm, key=0, population=100, x0=123.0)
    points = gpso.ask(gpso.tell(state, abs(gpso.ask(state) - 123)))
    assert (points.mean(), points.std()) == pytest.approx((123, 1), abs=0.3)


def test_numbers_are_data_and_it_can_be_pickled():
    first, second = gpso.grid(
        gpso.from_evosax(algorithms.SNES, std_init=1.0), std_init=[1, 2]
    ).values()
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert pickle.loads(pickle.dumps(second)) == second != first
    assert "0x" not in str(gpso.from_evosax(algorithms.Open_ES, optimizer=optax.adam(1)).options())


def test_fitness_is_finite_and_in_our_order():
    cost = np.array([-5, 3, 4, 1e6, -9, -9, 7, np.inf])
    excess = np.array([0, 0, 0, 0, 1e-12, 1e-6, 1e9, np.inf])
    swarm = Swarm.at(np.zeros((8, 1)), np.zeros(1), np.ones(1), 10, True)
    fitness = _fitness(replace(swarm, latest=Score(cost, excess)), Memory(None, None, 3.0, 5.0))
    assert np.isfinite(fitness).all() and (np.diff(fitness) > 0).all()
    np.testing.assert_array_equal(fitness[:2], cost[:2])


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="takes a class"):
        gpso.from_evosax("SNES")
    with pytest.raises(ValueError, match="comes from population="):
        gpso.from_evosax(algorithms.SNES, population_size=10)
    with pytest.raises(ValueError, match=r"no parameter 'sigma', only .*std_init"):
        gpso.solve(PROBLEM, gpso.from_evosax(algorithms.SNES, sigma=1), key=0)
    with pytest.raises(ValueError, match=r"population of 7.*even"):
        gpso.solve(PROBLEM, gpso.from_evosax(algorithms.Open_ES), key=0, population=7)


@pytest.mark.slow
def test_a_strategy_that_breaks_down_is_named():
    with pytest.warns(UserWarning, match="LM_MA_ES gives points that are not finite"):
        gpso.init(gpso.Real(-5, 5, shape=4), gpso.from_evosax(algorithms.LM_MA_ES), key=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "given"), [("Open_ES", {}), ("SV_Open_ES", {"num_populations": 3})]
)
def test_a_population_that_the_budget_chooses_suits_mirrored_pairs(name, given):
    algorithm = gpso.from_evosax(CLASSES[name], **given)
    options = {"algorithm": algorithm, "key": 0, "max_evaluations": 150, "host": True}
    assert 100 < gpso.minimize(lambda x: x @ x, gpso.Real(-5, 5, shape=2), **options).nfev <= 150
