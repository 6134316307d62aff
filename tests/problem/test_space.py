"""Spaces: their checks, and the map between positions and the user's points."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import gpso_jax as gpso
from gpso_jax import Binary, Choice, Integer, Real
from gpso_jax.problem.start import starting_vectors

pytestmark = pytest.mark.core


def problem(space, **options):
    return gpso.Problem(lambda point: 0.0, space, **options)


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (Real(2, 1), "low is above high"),
        (Integer(2, 1), "low is above high"),
        (Real(np.nan, 1), "NaN"),
        (Real(0, None), "NaN or missing"),
        (Real(0, np.inf), "finite"),
        (Integer(-np.inf, 0), "finite"),
        (Real(-1e308, 1e308), "overflows"),
        (Real(0, 1, log=True), "log=True"),
        (Real(-2, -1, log=True), "log=True"),
        (Integer(0.2, 0.8), "no integer"),
        (Integer(0, 2**60), "exactly"),
        (Real("a", 1), "not an array of numbers"),
        (Real([0, 0], [1, 1, 1]), "shapes"),
        (Real(0, 1, shape=-1), "shape"),
        (Real([0, 3], [1, 2]), r"\[1\] in \[3.0, 2.0\]"),
        (Choice([]), "at least one"),
        (Choice([1.0, np.nan]), "finite"),
    ],
)
def test_bad_bounds_are_an_early_error_that_names_the_variable(precision, variable, cause):
    with pytest.raises(ValueError, match=f"'pump.speed'.*{cause}"):
        problem({"fine": Real(0, 1), "pump": {"speed": variable}})


@pytest.mark.parametrize(
    "variable",
    [Integer(0, 2**24 + 1), Real(0, 1e39), Real(1e-60, 1, log=True), Choice([1, 2**40])],
)
def test_what_32_bits_cannot_hold_says_how_to_turn_on_64(float32, variable):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        problem(variable)


@pytest.mark.parametrize(
    ("space", "options", "error", "message"),
    [
        ({}, {}, ValueError, "no variables"),
        (None, {}, ValueError, "no variables"),
        ((0, 1), {}, ValueError, r"list of \(low, high\) pairs"),
        ([(0, 1), (3, 2)], {}, ValueError, r"x\[1\]"),
        ({"x": (0, 1)}, {}, TypeError, r"must be a Real.* write Real\(low, high\)"),
        ({"x": Real}, {}, TypeError, "must be a Real"),
        ([(0, 1)] * 3, {"integrality": [True, False]}, ValueError, "integrality"),
        (Real(0, 1), {"integrality": [True]}, ValueError, "use Integer"),
        (Choice(["a", "b"]), {}, TypeError, "host=True"),
    ],
)
def test_what_is_not_a_space_is_refused(space, options, error, message):
    with pytest.raises(error, match=message):
        problem(space, **options)


def test_a_choice_takes_a_list_or_a_set_that_can_be_sorted():
    assert Choice({"b", "c", "a"}).values == ("a", "b", "c")
    assert Choice(iter(range(3))).values == (0, 1, 2)
    for values in ("abc", 3, {"a", 1}):
        with pytest.raises(TypeError, match="list of values"):
            Choice(values)


def test_starting_points_cover_each_kind_of_variable_evenly(precision):
    space = {
        "real": Real(0.1, 0.7),
        "log": Real(1e-8, 1e2, log=True),
        "whole": Integer(-20, 20),
        "fractional": Integer(0.5, 3.5),
        "binary": Binary(),
        "choice": Choice([2.2, 0.1, 0.47]),
    }
    points = jax.device_get(gpso.ask(gpso.init(problem(space), gpso.PSO(), key=0, population=8000)))
    assert points["real"].dtype == precision
    assert stats.kstest(points["real"], "uniform", (0.1, 0.6)).pvalue > 1e-5
    assert stats.kstest(np.log10(points["log"]), "uniform", (-8, 10)).pvalue > 1e-5
    for name, expected in [
        ("whole", np.arange(-20, 21)),
        ("fractional", np.arange(1, 4)),
        ("binary", np.arange(2)),
        ("choice", precision([0.1, 0.47, 2.2])),
    ]:
        values, counts = np.unique(points[name], return_counts=True)
        assert values.tolist() == expected.tolist() and values.dtype.kind == expected.dtype.kind
        assert stats.chisquare(counts).pvalue > 1e-5


def test_the_corners_of_the_box_are_within_the_bounds_as_written(precision):
    most = 2**24 if precision == np.float32 else 2**53 - 1
    variables = [Real(0.1, 0.3), Real(1e-7, 0.7, log=True), Integer(-most, most), Integer(1, 2)]
    space = problem(variables).space
    corners = space.unflatten(np.asarray(space.decode(np.stack([space.low, space.high]))))
    for variable, (low, high) in zip(variables, corners, strict=True):
        assert variable.low <= low.item() < high.item() <= variable.high
        np.testing.assert_allclose([low, high], [variable.low, variable.high], rtol=1e-5)
    assert corners[2].tolist() == [-most, most]


@pytest.mark.parametrize(
    "bounds",
    [[(0, 1), (-2.5, 3)], np.array([[0, 1], [-2.5, 3]]), optimize.Bounds([0, -2.5], [1, 3])],
)
def test_scipy_bounds_give_one_float_vector(bounds):
    space = problem(bounds, integrality=[False, True]).space
    assert (space.lower.tolist(), space.upper.tolist()) == ([0, -2], [1, 3])
    assert space.unflatten(space.decode(np.array([[0.25, 1.7]]))).tolist() == [[0.25, 2.0]]


MIXED = {"n": Integer(0, 5), "s": Choice([0.47, 0.1]), "w": Real(0, 1, shape=2)}
POINT = {"n": 3, "s": 0.47, "w": [0.25, 1]}


def test_x0_is_a_point_a_list_of_points_or_a_batch(precision):
    space, other = problem(MIXED).space, {"n": 0, "s": 0.1, "w": [0, 0]}
    batch = {name: [POINT[name], other[name]] for name in POINT}
    assert starting_vectors(space, POINT).tolist() == [[3, 1, 0.25, 1]]
    for several in ([POINT, other], batch):
        assert starting_vectors(space, several).tolist() == [[3, 1, 0.25, 1], [0, 0, 0, 0]]


def test_x0_may_hold_jax_arrays_for_labels_and_empty_variables():
    space = problem([Choice([8, 2]), Real(0, 1, shape=0)], host=True).space
    assert starting_vectors(space, [jax.numpy.array(8), []]).tolist() == [[1]]


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (POINT | {"w": [0, 0, 0]}, r"'w' has shape \(3,\); expected \(2,\)"),
        (POINT | {"w": [0, 1.01]}, r"'w'\[1\] is 1.01, which is outside"),
        (POINT | {"w": [np.nan, 1]}, r"'w'\[0\] is nan"),
        (POINT | {"w": [[0, 0], [1, 1]]}, "different numbers of points"),
        (POINT | {"n": 2.5}, "'n' is 2.5, which is not an integer"),
        (POINT | {"n": "two"}, "'n' is not an array of numbers"),
        (POINT | {"s": 0.3}, "'s' is 0.3, which is not one of"),
        ({"n": 3}, "structure"),
        ([], "structure"),
        ([POINT, POINT | {"n": 6}], "'n' is 6.0, which is outside"),
        ([POINT] * 5, "5 points, more than the population of 4"),
    ],
)
def test_a_bad_x0_is_refused(precision, x0, message):
    for algorithm in (gpso.GPSO(), None):
        with pytest.raises(ValueError, match=f"x0.*{message}"):
            gpso.solve(problem(MIXED), algorithm, key=0, x0=x0, population=4)


@pytest.mark.filterwarnings("error")
def test_arrays_of_lower_and_upper_bounds_are_pointed_to_real():
    with pytest.raises(ValueError, match=r"Real\(lower, upper\)"):
        problem((np.zeros(3), np.ones(3)))
    # With two variables they are also a valid list of pairs.
    with pytest.warns(UserWarning, match=r"Real\(lower, upper\)") as caught:
        problem((np.array([0.0, 1.0]), np.array([10.0, 20.0])))
    assert caught[0].filename == __file__
    problem(((0, 1), (10, 20)))
