"""Folding sums changes their order and nothing else."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import gpso_jax as gpso
from gpso_jax.backend.sums import with_folded_sums
from gpso_jax.problem.batches import evaluate_traced


def folded(function):
    return lambda *args: with_folded_sums(jax.jit(function), *args)


def slices(function, x, platform="cpu"):
    program = export.export(jax.jit(folded(function)), platforms=[platform])(x)
    return program.mlir_module().count("stablehlo.slice")


@pytest.mark.core
@pytest.mark.parametrize("length", [0, 1, 2, 4, 5, 32, 33, 64, 100, 512, 513])
def test_every_term_is_added_once(length):
    # Whole numbers this small add exactly in any order.
    terms = np.random.default_rng(length).integers(-1000, 1000, (3, length)).astype(float)
    rows, columns, whole = folded(lambda x: ((x * x).sum(-1), x.sum(0), x.sum()))(terms)
    np.testing.assert_array_equal(rows, (terms**2).sum(1))
    np.testing.assert_array_equal(columns, terms.sum(0))
    assert whole == terms.sum()


@pytest.mark.core
@pytest.mark.parametrize(
    ("function", "is_folded"),
    [
        (lambda x: (x**2).sum(), True),
        (lambda x: jnp.exp(jnp.where(x > 0, x, -x).mean()), True),
        (jnp.linalg.norm, True),
        (lambda x: jnp.cos(x).sum(), False),
        (lambda x: jnp.linalg.norm(2 * jnp.cos(x)), False),
        (lambda x: jax.jit(jnp.cos)(x).sum(), False),
        (lambda x: (x > 0).sum(), False),
    ],
)
def test_only_sums_of_arithmetic_are_folded_and_only_for_a_cpu(function, is_folded):
    x = np.linspace(-1, 2, 100)
    assert slices(function, x) == (4 if is_folded else 0)
    assert slices(function, x, "cuda") == slices(function, x, "tpu") == 0
    np.testing.assert_allclose(folded(function)(x), function(x), rtol=1e-14)


@pytest.mark.core
def test_derivatives_and_captured_values_pass_through(precision):
    x = np.linspace(-1, 2, 70, dtype=precision)

    def slope(weight):
        return jax.grad(folded(lambda x: (weight * x**3).sum()))(x)

    slopes = jax.vmap(slope)(np.array([1, 2], precision))
    assert slopes.dtype == precision
    np.testing.assert_allclose(slopes, [3 * x**2, 6 * x**2], rtol=1e-6)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_problem_keeps_its_values_and_those_that_are_not_finite(vectorized):
    problem = gpso.Problem(
        lambda x: (x**2).sum(-1),
        gpso.Real(-1, 1, shape=100),
        ineq=lambda x: x.sum(-1),
        vectorized=vectorized,
    )
    points = np.random.default_rng(0).uniform(-1, 1, (40, 100))
    points[0, 5], points[1, 99] = np.nan, -np.inf
    answer = evaluate_traced(problem, jnp.asarray(points))
    np.testing.assert_allclose(answer.value, [math.fsum(x**2) for x in points], rtol=1e-14)
    np.testing.assert_allclose(answer.ineq[:, 0], list(map(math.fsum, points)), atol=1e-13)
