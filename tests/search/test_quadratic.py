import jax
import numpy as np
import pytest
from scipy import optimize

from gpso_jax.search.local.quadratic import Program, solve_program

pytestmark = pytest.mark.core


def random_program(seed, equality):
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(6, 3)), rng.normal(size=(5, 6)) / 6
    values = -rows @ rng.uniform(-0.4, 0.4, 6) - np.where(equality, 0, rng.uniform(0, 0.1, 5))
    box = np.full(6, 0.5)
    return rng.uniform(-1, 1, 6), root @ root.T + 0.01 * np.eye(6), values, rows, -box, box


def test_programs_agree_with_slsqp(precision):
    equality = np.array([False, False, False, True, True])
    solve = jax.jit(lambda *data: solve_program(Program(*data, equality)))
    for seed in range(10):
        data = g, h, c, a, low, high = random_program(seed, equality)
        expected = optimize.minimize(
            lambda u, g=g, h=h: g @ u + u @ h @ u / 2,
            np.zeros(6),
            method="SLSQP",
            bounds=optimize.Bounds(low, high),
            constraints=[
                optimize.LinearConstraint(a[:3], ub=-c[:3]),
                optimize.LinearConstraint(a[3:], -c[3:], -c[3:]),
            ],
            tol=1e-14,
        )
        found, _ = solve(*(array.astype(precision) for array in data))
        np.testing.assert_allclose(
            found, expected.x, atol=1e-5 if precision == np.float64 else 5e-3
        )


def test_a_row_that_cannot_hold_is_missed_by_the_least():
    # Minimise u subject to u ≥ 2, with u in [−1, 1].
    one = np.ones(1)
    program = Program(one, np.zeros((1, 1)), 2 * one, -one[None], -one, one, np.array([False]))
    assert jax.jit(lambda: solve_program(program))()[0] == 1


def test_a_factorization_that_fails_leaves_the_last_point():
    one = np.ones(1)
    program = Program(one, -1e9 * one[None], -one, one[None], -one, 3 * one, np.array([False]))
    u, multipliers = jax.jit(lambda: solve_program(program))()
    assert (u, multipliers) == (1, 1)  # The middle of the box, where the iterations start.
