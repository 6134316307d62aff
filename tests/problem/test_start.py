"""Every point that the product gives, it takes back."""

import copy
import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from gpso_jax import Choice, Problem, Real
from gpso_jax.host.known import known_records
from gpso_jax.problem.space import Space
from gpso_jax.problem.start import starting_vectors
from gpso_jax.table import Table


@pytest.mark.parametrize(
    "variable",
    [Real(1540, 1560, step=0.01), Real(-1e4, 1e4, step=1 / 3), Real(1e-9, 2e-9, step=1e-12)],
)
@pytest.mark.parametrize("xp", [np, jnp])
def test_every_step_is_taken_back(precision, variable, xp):
    space = Space.of(variable)
    vectors = np.arange(space.upper[0] + 1, dtype=precision)[:, None]
    found = starting_vectors(space, np.asarray(space.unflatten(xp.asarray(vectors))))
    np.testing.assert_array_equal(found, vectors)


@pytest.mark.parametrize("value", [1541.075, 1539.99, 1560.01, np.inf, np.nan])
def test_a_value_between_or_beyond_the_steps_is_refused(precision, value):
    with pytest.raises(ValueError, match="not one of its steps"):
        starting_vectors(Space.of(Real(1540, 1560, step=0.01)), value)


@pytest.mark.parametrize("narrow", [np.float32, lambda x: jnp.asarray(x, jnp.float32)])
def test_bounds_and_steps_in_32_bits_keep_the_highest_value(precision, narrow):
    high = np.arange(1, 100) / 10
    computed = narrow(np.arange(1, 100)) * narrow(0.1)
    for top, step in ((narrow(high), 0.1), (high, narrow(0.1)), (computed, 0.1)):
        space = Space.of(Real(0, top, step=step))
        np.testing.assert_array_equal(space.upper, np.arange(1, 100))
        np.testing.assert_allclose(space.unflatten(space.upper), high, rtol=2e-7)


@pytest.mark.parametrize(
    "labels",
    [
        [(8,), (8, 8), (4, 4, 4)],
        [[8], [8, 8], []],
        [np.array([1.0, 2.0]), np.array([3.0, 4.0]), np.array([1.0])],
        [{"w": np.ones(2)}, {"w": np.zeros(2)}, None],
        [1, True, 1.0, "1"],
        [np.float32, np.float64, abs],
    ],
)
def test_labels_of_any_kind_are_taken_back_alone_and_in_rows(labels):
    space = Space.of({"x": Real(0, 1), "label": Choice(labels)}, host=True)
    vectors = np.stack([np.arange(len(labels)), np.zeros(len(labels))], 1)
    for given in (vectors, vectors[:1], vectors[:2], *vectors):
        point = space.unflatten(given)
        for x0 in (point, copy.deepcopy(point)):
            np.testing.assert_array_equal(starting_vectors(space, x0), np.atleast_2d(given))


def test_the_index_that_a_result_from_jit_holds_is_taken_back():
    space = Space.of(Choice(["iron", "tin"]), host=True)
    assert starting_vectors(space, space.unflatten(jnp.ones(1))).tolist() == [[1]]


@pytest.mark.filterwarnings("error")
def test_a_seed_does_not_fill_another_parameter_in_silence():
    def problem(fun, **options):
        return Problem(fun, Real(0, 1), host=True, stochastic=True, **options)

    with pytest.raises(TypeError, match=r"'noise'.*gets the key or seed"):
        problem(lambda x, noise=0.1: x)
    with pytest.warns(UserWarning, match="'samples'"):
        problem(lambda x, seed: x, ineq=lambda x, samples=100: x)
    with pytest.warns(UserWarning, match="'data'"):
        problem(lambda x, data, weight=1: x, args=3.0)
    for fun in (lambda x, seed=0: x, lambda x, s: x, lambda x, rng=None, n=3: x, lambda *a: 0):
        problem(fun)


def test_a_log_that_went_through_csv_gives_back_its_labels():
    labels = [np.array([1.0, 1 / 3]), np.array([1.0, 0.333333333]), (8, 8), "a;-b", "=c", np.int8]
    problem = Problem(
        lambda v: v["x"], {"x": Real(0, 1, step=0.01), "c": Choice(labels)}, host=True
    )
    rows = [{"c": label, "x": 0.07, "fun": index} for index, label in enumerate(labels)]
    frame = pd.read_csv(io.StringIO(Table(rows).to_csv()))
    found = [record.vector.tolist() for record in known_records(problem, frame)]
    assert found == [[index, 7] for index in range(len(labels))]
