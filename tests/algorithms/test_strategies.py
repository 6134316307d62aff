"""Whole runs of `CMAES` and `ES`, against known optima and pycma."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import export

import gpso_jax as gpso
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.ranking import Score
from tests.backend.test_branching import waits

N, TARGET = 10, 1e-8
rng = np.random.default_rng(0)
TURN, CENTRE = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.uniform(-3, 3, N)
SHAPES = {
    "sphere": (np.eye(N), np.ones(N), 0.0),
    "ellipsoid": (TURN, np.logspace(0, 6, N), 0.0),
    "cigar": (TURN, np.r_[1, [1e6] * (N - 1)], 0.0),
    "discus": (TURN, np.r_[1e6, [1] * (N - 1)], 0.0),
    "corner": (np.eye(N), np.zeros(N), 1.0),
}
PYCMA = {"sphere": 1550, "ellipsoid": 4640, "cigar": 4100, "discus": 4150, "corner": 1820}
"""`pycmas_evaluations` of each shape, with pycma 4.6.0."""


def bowl(x, turn, weights, slope):
    return ((x - CENTRE) @ turn) ** 2 @ weights + slope * (5 - x) @ np.logspace(0, 1, N)


def pycmas_evaluations(shape):
    import cma

    def needed(seed):
        options = {"bounds": [-5, 5], "popsize": 10, "ftarget": TARGET, "verbose": -9}
        start = np.random.default_rng(seed).uniform(-4, 4, N)
        search = cma.CMAEvolutionStrategy(start, 2.0, options | {"seed": seed})
        return search.optimize(bowl, args=SHAPES[shape]).countevals

    return np.median([needed(seed) for seed in range(1, 12)])


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_cmaes_needs_no_more_evaluations_than_pycma(shape):
    problem = gpso.Problem(bowl, gpso.Real(-5, 5, shape=N), args=SHAPES[shape])
    limits = {"population": 10, "target": TARGET, "max_evaluations": 20_000}
    results = [gpso.solve(problem, gpso.CMAES(), key=key, **limits) for key in range(11)]
    assert all(result.fun <= TARGET for result in results)
    assert np.median([result.nfev for result in results]) < 1.15 * PYCMA[shape]


@pytest.mark.slow
def test_the_margin_frees_integers_that_the_reals_outweigh():
    def cost(point):
        return 1e4 * ((point["x"] - 0.7) ** 2).sum() + 1e-3 * abs(point["n"] - 2).sum()

    space = {"x": gpso.Real(-5, 5, shape=5), "n": gpso.Integer(-10, 10, shape=5)}
    runs = gpso.sweep(
        gpso.Problem(cost, space),
        [gpso.CMAES(sigma=0.01)],
        key=0,
        runs=10,
        population=10,
        iterations=600,
    )
    assert runs.fun.max() < 1e-8


@pytest.mark.slow
def test_many_variables_get_the_diagonal_form_and_linear_memory():
    weights = np.logspace(0, 4, 300)
    problem = gpso.Problem(lambda x: (x - 1) ** 2 @ weights, gpso.Real(-5, 5, shape=300))
    state = jax.eval_shape(lambda: gpso.init(problem, gpso.CMAES(), key=0, population=20))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 20 * 300
    assert gpso.solve(problem, gpso.CMAES(), key=0, population=20, iterations=4000).fun < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "population", "error"),
    [(gpso.CMAES(), 10, 1e-3), (gpso.ES(), 21, 0.05), (gpso.ES(optax.lion(0.003)), 20, 0.05)],
    ids=["CMAES", "ES, odd", "ES, lion"],
)
def test_a_constrained_mixed_integer_optimum_in_32_bits(float32, algorithm, population, error):
    space = {"x": gpso.Real(-4, 6, shape=2), "n": gpso.Integer(-3, 5), "fixed": gpso.Real(2, 2)}
    problem = gpso.Problem(
        lambda p: ((p["x"] - 1.5) ** 2).sum() + (p["n"] - p["fixed"]) ** 2,
        space,
        ineq=lambda p: p["x"].sum() - 2,
    )
    result = gpso.solve(problem, algorithm, key=0, population=population, iterations=300)
    assert result.feasible and result.x["n"] == 2
    assert result.fun == pytest.approx(0.5, abs=error)


@pytest.mark.parametrize(
    "algorithm", [gpso.CMAES(sigma=1e-4), gpso.ES(sigma=1e-4)], ids=["CMAES", "ES"]
)
def test_they_start_from_a_good_x0_even_near_a_bound(algorithm):
    x0 = np.array([4.9, -1.0, -4.8])
    state = gpso.init(gpso.Real(-5, 5, shape=3), algorithm, key=0, population=7, x0=x0)
    state = gpso.tell(state, abs(gpso.ask(state) - x0).sum(1))
    assert 0 < abs(gpso.ask(state) - x0).max() < 0.01


@pytest.mark.core
@pytest.mark.parametrize("algorithm", [gpso.CMAES(), gpso.ES()], ids=["CMAES", "ES"])
def test_a_move_lowers_for_accelerators_with_no_branch_and_no_loop(float32, algorithm):
    @jax.jit
    def move(position, cost, seed):
        swarm = Swarm.at(position, -jnp.ones(3), jnp.ones(3), 10, False)
        swarm = replace(swarm, latest=Score(cost, None), whole=bytes([0, 0, 1]))
        return algorithm.move(swarm, algorithm.init(swarm), Draws(seed, position.shape))[0]

    shapes = (np.zeros((8, 3), float32), np.zeros(8, float32), np.zeros(2, np.uint32))
    assert not list(waits(jax.make_jaxpr(move)(*shapes).jaxpr))
    for platform in ("cuda", "tpu"):
        text = export.export(move, platforms=[platform])(*shapes).mlir_module()
        assert "stablehlo.while" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general " in line)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match=r"such as optax.adam\(0.01\)"):
        gpso.ES(optax.adam)
    with pytest.raises(ValueError, match="population must be at least 2"):
        gpso.minimize(abs, gpso.Real(0, 1), algorithm=gpso.CMAES(), key=0, population=1)


@pytest.mark.parametrize("name", ["CMAES", "ES", pytest.param("SNES", marks=pytest.mark.slow)])
def test_a_centre_starts_at_the_best_of_x0_although_other_points_are_better(name):
    if name == "SNES":
        source = pytest.importorskip("evosax.algorithms").SNES
        algorithm = gpso.from_evosax(source, std_init=0.004)
    else:
        algorithm = getattr(gpso, name)(sigma=0.001)
    state = gpso.init(gpso.Real(-5, 5), algorithm, key=0, x0=[4.0, 3.0])
    points = gpso.ask(gpso.tell(state, abs(gpso.ask(state))))
    np.testing.assert_allclose(points, 3, atol=0.05)
