"""Integers in traced functions give what Python's integers give."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Integer, Problem
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.problem import for_solver

pytestmark = pytest.mark.core

POINTS = [0, 3, -7, 1000, 46341, 47341, -50000]
PRICES = np.array([70000, 90000])


def cubes(n):
    return jax.lax.fori_loop(0, 3, lambda _, total: total * n, jnp.ones_like(n))


def doubled(n):
    start = (0, n * n)
    return jax.lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 1, 2 * c[1]), start)[1]


def with_vjp(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda n: (function(n), None), lambda _, gradient: (None,))
    return wrapped


CASES = [
    (jax.checkpoint(lambda n: n**3), lambda n: n**3),
    (with_vjp(lambda n: 0.5 * n**3), lambda n: 0.5 * n**3),
    (lambda n: jax.nn.relu(n**3), lambda n: max(n**3, 0)),
    (lambda n: jnp.sort(jnp.stack([n**3, n, n * n]))[-1], lambda n: max(n**3, n, n * n)),
    (lambda n: jnp.argsort(jnp.stack([n * n, 5 + 0 * n]))[0], lambda n: n * n > 5),
    (lambda n: (n - 1000) ** 2, None),
    (lambda n: 0.5 * n**5, None),
    (lambda n: (n + 1) * (n + 1) - n * n, None),
    (lambda n: abs(n * n * n - 5) // 7, None),
    (lambda n: (n * n > 2_000_000_000) * 1.0, None),
    (lambda n: (n * 1103515245 + 12345) % 1024, None),
    (lambda n: (n * 1103515245 + 12345) & 0xFFFF, None),
    (lambda n: (PRICES * n).sum(), None),
    (lambda n: (PRICES * n).max(), None),
    (lambda n: (PRICES * n * n).argmin(), None),
    (lambda n: 10 ** (n % 5 - 3), None),
    (lambda n: 2 ** (n % 100), None),
    (lambda n: 1 << (n % 70), None),
    (lambda n: jnp.stack([n, n]) @ PRICES, lambda n: 160000 * n),
    (lambda n: jnp.prod(jnp.full(3, n)), lambda n: n**3),
    (
        lambda n: jnp.maximum(n * n, 9) + jnp.where(n > 0, n**3, 0),
        lambda n: max(n * n, 9) + max(n**3, 0),
    ),
    (lambda n: jnp.zeros(2, int).at[1].add(n * n).at[0].set(n**3).sum(), lambda n: n * n + n**3),
    (lambda n: jnp.round(n * 1e6).astype(int) + 1, lambda n: n * 10**6 + 1),
    (lambda n: jax.lax.cond(n > 0, lambda: n * n, lambda: n), lambda n: n * n if n > 0 else n),
    (cubes, lambda n: n**3),
    (doubled, lambda n: 16 * n * n),
]


def test_arithmetic_does_not_wrap(precision):
    problem = Problem(abs, Integer(-50000, 50000), ineq=[traced for traced, _ in CASES])
    found = jax.jit(evaluate_traced)(for_solver(problem), np.array(POINTS, precision)[:, None])
    for column, (traced, plain) in zip(np.asarray(found.ineq).T, CASES, strict=True):
        expected = [float((plain or traced)(n)) for n in POINTS]
        np.testing.assert_allclose(column, expected, rtol=1e-6)


def test_an_operation_that_is_not_followed_names_64_bits(float32):
    problem = Problem(lambda n: jax.lax.top_k(n * n, 1)[0], Integer(0, 50000, shape=2))
    with pytest.warns(UserWarning, match="top_k wrap.*64 bits"):
        evaluate_traced(for_solver(problem), np.ones((1, 2)))


def test_a_custom_derivative_is_kept(float32):
    scaled = jax.custom_jvp(lambda x, n: x * (n * n))
    scaled.defjvp(lambda inputs, changes: (scaled(*inputs), 7 * changes[0]))
    problem = for_solver(Problem(lambda v: scaled(*v), (gpso.Real(0, 1), Integer(0, 9))))
    slopes = jax.grad(lambda v: evaluate_traced(problem, v).value[0])(jnp.array([[0.5, 3.0]]))
    assert slopes[0, 0] == 7


def test_the_optimum_is_not_where_the_square_wraps(float32):
    problem = Problem(lambda n, a: (n - a) ** 2, Integer(0, 50000), args=1000)
    result = gpso.solve(problem, gpso.SHADE(), key=0)
    assert (result.x, result.fun) == (1000, 0)
    assert math.isclose(problem.evaluate(47341).value, 46341**2, rel_tol=1e-6)


@pytest.mark.parametrize("big", [3_000_000_001, np.int64(3_000_000_001), np.array([5, 2**32])])
def test_data_beyond_32_bits_is_refused_if_jax_takes_it(float32, big):
    for problem in (
        Problem(lambda n, data: jnp.sum(n * data), Integer(0, 9), args=big),
        Problem(abs, Integer(0, 9), ineq=lambda n: 0.5 * n * big),
    ):
        with pytest.raises(OverflowError, match="64 bits"):
            gpso.solve(problem, gpso.PSO(), key=0)
    problem = Problem(lambda n, data: n * np.max(data / 1e9), Integer(0, 9), args=big)
    answer = evaluate_traced(for_solver(problem), np.ones((1, 1)))
    assert answer.value == pytest.approx(np.max(big) / 1e9)
