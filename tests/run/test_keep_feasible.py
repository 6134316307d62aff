"""No function is called at a point that a constraint with `keep_feasible` rules out."""

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import gpso_jax as gpso
from gpso_jax import Problem, Status

WEIGHTS = np.arange(1.0, 7)
BOX, SHADE = [(-2, 2)] * 6, gpso.SHADE()
SEEN = {"fun": [], "ineq": [], "ball": []}


def seen_by(name, function):
    def noting(x):
        if isinstance(x, np.ndarray):
            SEEN[name] += list(np.atleast_2d(x))
        else:
            jax.debug.callback(lambda x: SEEN[name].extend(np.atleast_2d(x)), x)
        return function(x)

    return noting


COST = seen_by("fun", lambda x: -(x * WEIGHTS[(None,) * (x.ndim - 1)]).sum(-1))
SLACK = seen_by("ineq", lambda x: x[..., 0] - 9)
GUARDS = [
    NonlinearConstraint(seen_by("ball", lambda x: (x**2).sum(-1)), -np.inf, 1, keep_feasible=True),
    LinearConstraint(np.eye(6)[4:], ub=[9, 0], keep_feasible=[False, True]),
]
BEST = -np.linalg.norm(WEIGHTS[:5])


def problem(**options):
    for points in SEEN.values():
        points.clear()
    return Problem(COST, BOX, ineq=SLACK, constraints=GUARDS, **options)


def assert_kept():
    jax.effects_barrier()
    assert np.max(SEEN["ball"], 0)[5] <= 0
    for name in ("fun", "ineq"):
        points = np.array(SEEN[name])
        assert points[:, 5].max() <= 0 and (points**2).sum(1).max() <= 1 + 1e-15


@pytest.mark.parametrize("host", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_recommended_solver_reaches_an_optimum_on_both_constraints(host):
    result = gpso.solve(problem(host=host, vectorized=True), key=0, iterations=100)
    assert_kept()
    assert result.violation == 0 and result.fun == pytest.approx(BEST, abs=1e-6)
    assert not host or result.nfev == len(SEEN["fun"])


def by_steps(problem):
    state = gpso.init(problem, SHADE, key=0, iterations=20)
    for _ in range(21):
        state = gpso.step(state)
    return state.result()


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda problem: gpso.solve(problem, SHADE, key=0, iterations=20),
        lambda problem: jax.jit(lambda: gpso.solve(problem, SHADE, key=0, iterations=20))(),
        lambda problem: gpso.sweep(problem, SHADE, key=0, runs=2, iterations=20),
        by_steps,
    ],
)
def test_only_real_calls_are_counted(run):
    result = jax.block_until_ready(run(problem(host=True)))
    assert_kept()
    assert np.all(result.feasible) and np.sum(result.nfev) == len(SEEN["fun"])


def test_if_every_point_is_ruled_out_the_nearest_is_reported():
    limit = LinearConstraint([1], lb=3, keep_feasible=True)
    options = {"constraints": limit, "host": True, "algorithm": SHADE, "key": 0, "iterations": 30}
    result = gpso.minimize(lambda x: 1 / 0, [(0, 1)], **options)
    assert (result.status, result.nfev) == (Status.NO_FEASIBLE_POINT, 0)
    assert result.x == pytest.approx(1, abs=0.01)
