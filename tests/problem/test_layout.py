"""A batch's rows are never taken for its columns, whatever its size."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint

import gpso_jax as gpso
from gpso_jax import Evaluation, Problem, Real
from gpso_jax.problem.answers import info_of
from gpso_jax.problem.layout import Layout

SPACE = Real(-5, 5, shape=2)
FORMS = {
    "an array for each point": lambda g: list(g),
    "a list for each point": lambda g: [list(row) for row in g],
    "a dict for each point": lambda g: [{"a": row[0], "b": row[1]} for row in g],
    "a generator of points": lambda g: (tuple(row) for row in g),
    "an array for each column": lambda g: list(g.T),
    "a list for each column": lambda g: tuple(list(column) for column in g.T),
    "points in a dict": lambda g: {"limits": list(g)},
}


def limits(xs):
    return xs * np.array([1.0, -1.0]) - np.array([0.5, 3.0])


def points(size):
    return np.arange(2.0 * size).reshape(size, 2) ** 2


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("xp", [np, jnp])
def test_lists_mean_the_same_at_every_size(form, xp):
    def listed(xs):
        return form(limits(xs))

    problem = Problem(
        lambda xs: Evaluation([x.sum() for x in xs], listed(xs)),
        SPACE,
        eq=listed,
        constraints=NonlinearConstraint(listed, -np.inf, [0, 0]),
    )
    for size in (1, 2, 3):
        answer = problem.functions.bind(None)(xp, xp.asarray(points(size)), (size,))
        np.testing.assert_array_equal(answer.ineq, np.tile(limits(points(size)), 2))
        np.testing.assert_array_equal(answer.eq, limits(points(size)))


@pytest.mark.parametrize(("sizes", "repeats"), [((3, 2, 2), 0), ((1, 2), 0), ((2, 2, 2), 1)])
def test_a_point_is_repeated_only_if_no_other_size_came_first(sizes, repeats):
    call = Problem(lambda xs: xs.sum(1), SPACE, ineq=lambda xs: list(limits(xs))).functions.bind(
        None
    )
    for size in sizes:
        np.testing.assert_array_equal(call(np, points(size), (size,)).ineq, limits(points(size)))
    assert call.layout.repeats == repeats


@pytest.mark.parametrize("gap", [None, np.nan])
def test_one_gap_stands_for_the_row_of_a_point_that_failed(gap):
    problem = Problem(lambda xs: xs.sum(1), SPACE, ineq=lambda xs: [*limits(xs)[:2], gap])
    found = problem.functions.bind(None)(np, points(3), (3,)).ineq
    np.testing.assert_array_equal(found, [*limits(points(2)), [np.nan, np.nan]])


def test_a_run_of_square_batches_reports_true_constraints_and_counts_every_point():
    seen = []

    def batch(xs):
        seen.extend(xs)
        return Evaluation([((x - 1) ** 2).sum() for x in xs], ineq=list(limits(xs)))

    options = {"host": True, "vectorized": True, "batch_size": 2, "iterations": 3, "key": 0}
    result = gpso.minimize(batch, SPACE, algorithm=gpso.DE(), **options)
    np.testing.assert_allclose(result.ineq, limits(result.x))
    assert result.nfev == len(seen)


def test_tell_refuses_a_square_list():
    state = gpso.init(SPACE, gpso.DE(), key=0, population=4)
    with pytest.raises(ValueError, match="for each point or for each column"):
        gpso.tell(state, Evaluation(np.zeros(4), list(np.eye(4))))


def test_info_gives_the_row_of_a_table_by_position():
    table = pd.DataFrame({"heat": [300.0, 310.0, 320.0]}, index=[2, 0, 1])
    info = info_of(Evaluation(0, info={"table": table, "column": table["heat"]}), 0, 3)
    assert info["table"]["heat"] == info["column"] == 300


def test_shared_info_stays_whole_in_a_batch_of_its_length():
    layout = Layout()
    for size in (3, 2, 1):
        info = {"time": np.array([0.0, 1.0]), "both": [np.arange(size), -np.arange(size)]}
        found = info_of(Evaluation(0, info=info), size - 1, size, layout)
        assert found["time"].tolist() == [0, 1] and found["both"] == [size - 1, 1 - size]
