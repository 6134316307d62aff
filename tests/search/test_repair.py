import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.search.local import gauss_newton

SPACE = {"x": gpso.Real(-2, 2, shape=3), "n": gpso.Integer(1, 2)}
REPAIRED = gpso.Hybrid(gpso.GPSO(), polish=False, restarts=False, repair=6)


def cost(v):
    return v["x"].sum()


def on_sphere(v):
    return (v["x"] ** 2).sum() - v["n"]


def above_floor(v):
    return -0.5 - v["x"][0]


@pytest.mark.slow
@pytest.mark.parametrize("autodiff", [False, True])
def test_one_step_carries_most_of_a_swarm_onto_its_constraints(autodiff):
    problem = gpso.Problem(
        cost, SPACE, eq=on_sphere, ineq=above_floor, tolerance=1e-2, autodiff=autodiff
    )
    before = gpso.init(problem, REPAIRED, key=0)
    start, end = before.swarm.position, gpso.step(before).swarm.personal_best

    def holds(positions):
        n, x = np.round(positions[:, 0]), positions[:, 1:]
        return (abs((x**2).sum(1) - n) <= 1e-2) & (x[:, 0] >= -0.51)

    assert holds(start).mean() < 0.1
    assert holds(end).mean() > 0.6
    np.testing.assert_array_equal(end[:, 0], start[:, 0])  # The integers stay.


@pytest.mark.slow
def test_repair_counts_its_evaluations_and_keeps_to_the_box():
    seen = []

    def recorded(v):
        seen.append(v["x"])
        return cost(v)

    result = gpso.minimize(
        recorded, SPACE, eq=on_sphere, host=True, algorithm=REPAIRED, key=0, max_evaluations=9000
    )
    assert result.nfev == len(seen) <= 9000
    assert np.abs(seen).max() <= 2
    assert result.feasible
    assert result.fun == pytest.approx(-np.sqrt(6), abs=0.01)


def test_without_constraints_the_whole_budget_goes_to_the_search():
    # The optimum lies inside the box, since a swarm in a corner would only repeat its points.
    bowl = gpso.Problem(lambda x: (x**2).sum(), gpso.Real(-2, 2, shape=3), host=True)
    result = gpso.solve(bowl, REPAIRED, key=0, population=20, max_evaluations=2000)
    assert (result.nfev, result.status) == (2000, gpso.Status.MAX_EVALUATIONS)


@pytest.mark.parametrize("shape", [(2, 5), (5, 2)])
def test_a_gauss_newton_step_is_the_least_squares_solution_of_least_norm(shape):
    rng = np.random.default_rng(0)
    rows, residuals = rng.normal(size=shape), rng.normal(size=shape[0])
    expected = np.linalg.lstsq(rows, -residuals)[0]
    np.testing.assert_allclose(jax.jit(gauss_newton.step)(rows, residuals), expected, rtol=1e-9)


def test_broydens_rule_changes_the_slopes_only_along_the_move():
    slopes = jax.jit(gauss_newton.broyden)(np.ones((1, 2)), np.array([[2.0, 0]]), np.array([[6.0]]))
    np.testing.assert_allclose(slopes, [[3, 1]])
