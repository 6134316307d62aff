import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.backend import branching


@pytest.mark.parametrize("name", [pytest.param("2", marks=pytest.mark.slow), "3"])
def test_the_equality_forms_of_the_examples_are_solved(name):
    problem = gpso.suites.example(name)
    for seed in range(10):
        result = gpso.solve(problem, key=seed, max_evaluations=20_000)
        assert result.feasible
        assert result.fun == pytest.approx(problem.optimum, abs=1e-4)


@pytest.mark.slow
def test_the_batch_plant_is_solved_with_its_inequalities_exact():
    problem = gpso.suites.cec2020("RC14")
    for seed in range(5):
        result = gpso.solve(problem, key=seed, max_evaluations=100_000)
        assert result.violation == 0
        assert result.fun == pytest.approx(problem.optimum, rel=1e-4)


@pytest.mark.slow
def test_branching_finds_the_best_of_many_assignments():
    # Open 3 of 14 plants. Sharing a load of 1 among quadratic costs q costs 1 / Σ(1/q).
    rng = np.random.default_rng(0)
    fixed, quadratic = rng.uniform(0, 1, 14), rng.uniform(2, 20, 14)
    best = min(
        fixed[list(plants)].sum() + 1 / (1 / quadratic[list(plants)]).sum()
        for plants in itertools.combinations(range(14), 3)
    )
    result = gpso.minimize(
        lambda v: fixed @ v["open"] + quadratic @ v["load"] ** 2,
        {"open": gpso.Binary(14), "load": gpso.Real(0, 1, shape=14)},
        ineq=lambda v: v["load"] - v["open"],
        eq=lambda v: [v["load"].sum() - 1, v["open"].sum() - 3],
        key=0,
    )
    assert result.feasible
    assert result.fun == pytest.approx(best, abs=1e-4)


@pytest.mark.slow
def test_accuracy_does_not_depend_on_the_width_of_the_box(precision):
    width = 1e5 if precision == np.float32 else 1e9
    circle = gpso.Problem(jnp.sum, gpso.Real(-width, width, shape=2), eq=lambda x: x @ x - 1)
    results = [gpso.solve(circle, key=seed) for seed in range(20)]
    assert sum(r.feasible and abs(r.fun + 2**0.5) < 1e-3 for r in results) >= 19


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum()


@pytest.mark.slow
def test_exact_derivatives_are_used_only_when_asked_for():
    differentiated = []

    @jax.custom_jvp
    def watched(x):
        return x

    @watched.defjvp
    def _(primals, tangents):
        differentiated.append(True)
        return primals[0], tangents[0]

    for autodiff in (False, True):
        result = gpso.minimize(
            lambda x: rosenbrock(watched(x)), [(-5, 5)] * 8, autodiff=autodiff, key=0
        )
        assert bool(differentiated) == autodiff
        np.testing.assert_allclose(result.x, 1, atol=1e-8 if autodiff else 1e-3)


@pytest.mark.slow
def test_steps_and_noise_do_not_mislead_it():
    rng, centre = np.random.default_rng(0), np.array([1.3, -2.1, 0.4, 3.3])
    options = {"host": True, "vectorized": True, "key": 0, "max_evaluations": 10_000}
    box = [(-5, 5)] * 4
    stairs = gpso.minimize(lambda x: np.floor(10 * abs(x - centre)).sum(1), box, **options)
    assert stairs.fun == 0
    noisy = gpso.minimize(
        lambda x: ((x - centre) ** 2).sum(1) + 0.01 * rng.normal(size=len(x)), box, **options
    )
    np.testing.assert_allclose(noisy.x, centre, atol=0.2)


@pytest.mark.slow
def test_more_coordinates_than_one_block_are_all_polished():
    centre = np.linspace(-1, 1, 200)
    result = gpso.minimize(
        lambda x: jnp.sum((x - centre) ** 2), gpso.Real(-2, 2, shape=200), key=0, iterations=300
    )
    np.testing.assert_allclose(result.x, centre, atol=1e-4)


@pytest.mark.slow
def test_the_form_for_accelerators_solves_a_process_design_in_32_bits(float32, monkeypatch):
    problem = gpso.suites.example("3")
    monkeypatch.setattr(branching, "ACCELERATOR_FORM", True)
    jax.clear_caches()  # Traces hold the form that they were made in.
    try:
        results = [gpso.solve(problem, key=key, max_evaluations=20_000) for key in range(5)]
    finally:
        jax.clear_caches()
    assert all(result.feasible and result.fun <= problem.optimum + 1e-4 for result in results)
