"""`solve` on a model from a file, with the search by structure beside its steps."""

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algebraic.structure.subproblem import Subproblem
from tests.algebraic.structure import models

BEST = models.units_optimum(12)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return models.read(models.units(12), tmp_path_factory.mktemp("units"))


def assert_solved(problem, result):
    verdict = problem.algebra.model.check(result.x)
    assert result.feasible and verdict.feasible and len(result.history) == result.nit
    assert result.fun == pytest.approx(BEST, rel=1e-6) == verdict.objective


@pytest.mark.core
def test_even_a_few_steps_end_with_the_optimum_and_repeat(problem):
    first, second = (gpso.solve(problem, key=0, iterations=3) for _ in range(2))
    assert_solved(problem, first)
    assert (first.nit, first.status, first.history[-1]) == (3, gpso.Status.ITERATIONS, first.fun)
    assert first.nfev == second.nfev and (first.x == second.x).all()


@pytest.mark.parametrize("most", [40, 130, 1500])
def test_every_evaluation_is_counted_within_the_limit(problem, monkeypatch, most):
    calls = []
    for name in ("at", "slopes"):
        method = getattr(Subproblem, name)
        monkeypatch.setattr(Subproblem, name, lambda *a, m=method: calls.append(1) or m(*a))
    result = gpso.solve(problem, key=1, population=40, max_evaluations=most)
    steps, rest = divmod(result.nfev - len(calls), 40)
    assert rest == 0 and steps - result.nit in (1, 2) and most - 80 < result.nfev <= most
    assert result.status in (gpso.Status.MAX_EVALUATIONS, gpso.Status.NO_FEASIBLE_POINT)


def test_a_callback_or_ctrl_c_does_not_lose_what_the_search_has_found(problem):
    result = gpso.solve(problem, key=0, callback=lambda _: True)
    assert_solved(problem, result)
    assert (result.nit, result.status) == (1, gpso.Status.CALLBACK)

    def interrupt(result):
        if result.feasible and result.fun < BEST + 1e-3:
            raise KeyboardInterrupt

    with pytest.raises(gpso.Interrupted) as interruption:
        gpso.solve(problem, key=0, callback=interrupt)
    assert_solved(problem, interruption.value.result)


@pytest.mark.slow
def test_a_target_or_patience_ends_the_run_with_it_too(problem):
    for rules in ({"target": BEST + 1e-3, "patience": 10**6}, {"target": -1, "patience": 2}):
        result = gpso.solve(problem, key=0, **rules)
        assert_solved(problem, result)
        assert result.nit < 300


@pytest.mark.slow
def test_a_checkpoint_of_the_steps_alone_resumes_with_the_search(problem, tmp_path):
    options = {"key": 0, "checkpoint": tmp_path / "run.npz"}
    first = gpso.solve(problem.changed(algebra=None), iterations=2, **options)
    resumed = gpso.solve(problem, iterations=8, **options)
    assert_solved(problem, resumed)
    np.testing.assert_array_equal(resumed.history[:2], first.history)
    again = gpso.solve(problem, iterations=8, **options)
    assert (again.fun, again.nfev) == (resumed.fun, resumed.nfev) and again.nfev > first.nfev


@pytest.mark.slow
def test_lanes_take_its_points_and_jit_does_without_them(problem):
    assert_solved(problem, gpso.solve(problem, key=0, lanes=3, iterations=200))
    traced = jax.jit(lambda key: gpso.solve(problem, key=key, iterations=200))(0)
    assert traced.feasible and traced.fun >= BEST - 1e-4
