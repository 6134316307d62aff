"""The compiled functions against Python's `math`, and against the file's own expressions."""

import math
import random

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algebraic.nl.build import to_problem
from gpso_jax.algebraic.nl.reader import read_model
from tests.algebraic.nl.nl_files import INF, nl, synthesis

SMOOTH = {
    "o0 v0 v1": lambda x, y: x + y,
    "o1 v0 v1": lambda x, y: x - y,
    "o2 o2 n3 v0 o16 v1": lambda x, y: -3 * x * y,
    "o2 v0 v0": lambda x, y: x * x,
    "o3 v0 v1": lambda x, y: x / y,
    "o3 v0 n4": lambda x, y: x / 4,
    "o5 v1 v0": lambda x, y: y**x,
    "o5 n2 v0": lambda x, y: 2**x,
    "o5 v0 n0": lambda x, y: 1,
    "o5 v0 n7": lambda x, y: x**7,
    "o5 v0 n-3": lambda x, y: x**-3,
    "o5 v0 n21": lambda x, y: x**21,
    "o5 v1 n2.5": lambda x, y: y**2.5,
    "o5 v1 n-0.5": lambda x, y: y**-0.5,
    "o5 v1 n0.6": lambda x, y: y**0.6,
    "o6 v1 n2": lambda x, y: max(y - 2, 0),
    "o11 3 v0 v1 n0": lambda x, y: min(x, y, 0),
    "o12 3 v0 n2 v1": lambda x, y: max(x, 2, y),
    "o15 v0": lambda x, y: abs(x),
    "o35 o29 v0 n0 o43 v0 v1": lambda x, y: math.log(x) if x > 0 else y,
    "o37 v0": lambda x, y: math.tanh(x),
    "o38 v0": lambda x, y: math.tan(x),
    "o39 v1": lambda x, y: math.sqrt(y),
    "o40 v0": lambda x, y: math.sinh(x),
    "o41 v0": lambda x, y: math.sin(x),
    "o42 v1": lambda x, y: math.log10(y),
    "o43 v1": lambda x, y: math.log(y),
    "o44 v0": lambda x, y: math.exp(x),
    "o45 v0": lambda x, y: math.cosh(x),
    "o46 v0": lambda x, y: math.cos(x),
    "o47 v0": lambda x, y: math.atanh(x),
    "o48 v0 v1": math.atan2,
    "o49 v0": lambda x, y: math.atan(x),
    "o50 v0": lambda x, y: math.asinh(x),
    "o51 v0": lambda x, y: math.asin(x),
    "o52 v1": lambda x, y: math.acosh(y),
    "o53 v0": lambda x, y: math.acos(x),
    "o54 4 v0 v1 l70000 o44 n1": lambda x, y: x + y + 70000 + math.e,
    "o76 v1 n1.5": lambda x, y: y**1.5,
    "o77 v0": lambda x, y: x**2,
    "o78 n3 v0": lambda x, y: 3**x,
    "o79 v0": lambda x, y: 1 / (1 + math.exp(-x)),
    "o80 v0 n1.852": lambda x, y: math.copysign(abs(x) ** 1.852, x),
    "o80 v0 v1": lambda x, y: math.copysign(abs(x) ** y, x),
    "o64 3 n-1 n-0.5 n2 n0.25 n4 v0": lambda x, y: (
        -1.5 - x if x < -0.5 else max(2 * x, 4 * x - 0.5)
    ),
}
STEPS = {
    "o4 o2 n10 v0 v1": lambda x, y: math.fmod(10 * x, y),
    "o13 v0": lambda x, y: math.floor(x),
    "o13 o3 o2 n49 o14 v1 n49": lambda x, y: math.ceil(y),
    "o14 v0": lambda x, y: math.ceil(x),
    "o20 o22 v0 n0 o29 v1 n2": lambda x, y: x < 0 or y > 2,
    "o21 o23 v0 n0.625 o28 v1 n1.5": lambda x, y: x <= 0.625 and y >= 1.5,
    "o24 v1 n1.5": lambda x, y: y == 1.5,
    "o34 o30 v1 n1.5": lambda x, y: y == 1.5,
    "o55 o2 n10 v0 v1": lambda x, y: int(10 * x / y),
    "o56 o2 n100 v1 n2": lambda x, y: float(f"{100 * y:.2g}"),
    "o57 v0 n1": lambda x, y: round(x, 1),
    "o58 v0 n1": lambda x, y: int(10 * x) / 10,
    "o59 2 o22 v0 n0 o29 v1 n2": lambda x, y: (x < 0) + (y > 2),
    "o70 3 n1 o29 v0 n0 o29 v1 n2": lambda x, y: x > 0 and y > 2,
    "o71 3 n0 o29 v0 n0 o29 v1 n2": lambda x, y: x > 0 or y > 2,
    "o72 o29 v0 n0 o29 v1 n2 n1": lambda x, y: y > 2 if x > 0 else True,
    "o73 o29 v0 n0 o29 v1 n2": lambda x, y: (x > 0) == (y > 2),
}
POINTS = np.array([[0.625, 1.5], [-0.77, 2.63], [0.13, 3.21], [-0.31, 1.12]])


def rows_of(table):
    return nl([(-1, 1), (1, 4)], rows=[(words, {}, -INF, 0) for words in table])


def expected(table, point):
    return np.array([function(*map(float, point)) for function in table.values()], float)


def test_every_operator(write, precision):
    table = SMOOTH | STEPS
    problem = gpso.read_nl(write(rows_of(table)))
    values = problem.fun(POINTS, *problem.args).ineq
    assert values.dtype == precision
    wanted = [expected(table, point) for point in POINTS]
    np.testing.assert_allclose(values, wanted, rtol=100 * np.finfo(precision).eps)


def test_every_operator_in_the_final_check(write):
    for words, function in (SMOOTH | STEPS).items():
        model = read_model(write(nl([(-1, 1), (1, 4)], words)))
        for point in POINTS.tolist():
            assert model.check(point).objective == pytest.approx(float(function(*point)), 1e-13)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_derivatives(write, jacobian):
    table = SMOOTH | STEPS
    del table["o21 o23 v0 n0.625 o28 v1 n1.5"]
    problem = gpso.read_nl(write(rows_of(table)))
    derivative = jax.jit(jacobian(lambda x: problem.fun(x, *problem.args).ineq))
    for point in POINTS[1:]:
        steps = 1e-5 * np.eye(2)
        slopes = [(expected(table, point + h) - expected(table, point - h)) / 2e-5 for h in steps]
        np.testing.assert_allclose(derivative(point).T, slopes, rtol=1e-6, atol=1e-9)


def test_an_undefined_row_leaves_the_others_alone(write):
    rows = [(words, {}, -INF, 0) for words in ("o2 v1 o43 v0", "o3 v1 o0 v0 n1", "o39 o0 v0 n1")]
    problem = gpso.read_nl(write(nl([(-2, 2)] * 2, "o2 v0 v1", rows)))
    point = np.array([-1.0, 2.0])
    np.testing.assert_array_equal(problem.evaluate(point).ineq, [np.nan, np.nan, 0])
    value, gradient = jax.jit(jax.value_and_grad(lambda x: problem.evaluate(x).value))(point)
    assert (value, gradient.tolist()) == (-2, [2, -1])
    assert jax.jit(jax.jacfwd(lambda x: problem.evaluate(x).ineq))(point)[2, 1] == 0


def test_new_operators_at_zero_and_far_out(write):
    rows = [(words, {}, -INF, 9) for words in ("o79 v0", "o80 v0 n1", "o80 v0 n1.852")]
    problem = gpso.read_nl(write(nl([(-1e3, 1e3)], rows=rows)))
    points = np.array([[0.0], [-2], [-800], [800]])
    values, slopes = jax.jvp(lambda x: problem.fun(x, *problem.args).ineq, (points,), (points**0,))
    assert values[1] + 9 == pytest.approx(np.array([0.119203, -2, -3.61000]), abs=1e-5)
    assert slopes[0].tolist() == [0.25, 1, 0]
    assert (values[2:, 0] + 9).tolist() == [0, 1] and slopes[2:, 0].tolist() == [0, 0]


def test_second_derivatives(write):
    problem = gpso.read_nl(write(nl([(1, 4)] * 2, "o2 o5 v0 n3 o43 v1")))
    hessian = jax.jit(jax.hessian(lambda x: problem.evaluate(x).value))(np.array([2.0, 3.0]))
    np.testing.assert_allclose(hessian, [[12 * math.log(3), 4], [4, -8 / 9]])


def test_ranges_equalities_and_free_rows(write):
    rows = [("v0", {1: 2}, 1, 5), ("o2 v0 v1", {}, 3, 3), ("o43 v0", {}, -INF, INF)]
    problem = gpso.read_nl(write(nl([(-9, 9)] * 2, "n4", rows, gradient={1: 1}, maximize=True)))
    value, ineq, eq = problem.evaluate(np.array([-1.0, 4.0]))
    assert problem.maximize
    assert (value, ineq.tolist(), eq.tolist()) == (8, [-6, 2], [-7])
    assert (problem.ineq_names, problem.eq_names) == (("c0", "c0"), ("c1",))


def test_no_objective(write):
    problem = gpso.read_nl(write(nl([(0, 1)], None)))
    assert problem.evaluate(np.array([0.5])).value == 0
    assert "no objective" in problem.assumptions[0]


def test_a_problem_from_a_file_passes_through_jit(write):
    problem = gpso.read_nl(write(synthesis()))
    assert jax.jit(lambda problem, x: problem.evaluate(x).value)(problem, np.array([0.5, 1])) == 2


def random_expression(rng, size, depth):
    if not depth or rng.random() < 0.15:
        return f"v{rng.randrange(size)}" if rng.random() < 0.7 else f"n{rng.randint(-4, 4) / 2}"
    forms = ["o0 . .", "o1 . .", "o2 . .", "o2 . .", "o16 .", "o41 .", "o5 . n2", "o5 . n1"]
    words = rng.choice([*forms, "o54 3 . . .", "o12 2 . .", "o3 . n3"]).split()
    return " ".join(random_expression(rng, size, depth - 1) if w == "." else w for w in words)


def test_simplifying_keeps_the_value_of_random_expressions(write):
    rng = random.Random(0)
    wide = "o54 90 " + " ".join(f"o41 o2 n{i} v0" for i in range(90))
    defined = [({1: 2}, wide)] + [({0: 1}, random_expression(rng, 4 + i, 2)) for i in range(1, 6)]
    rows = [(random_expression(rng, 10, 4), {i % 4: 1.5}, 0, 0) for i in range(300)]
    model = read_model(write(nl([(-1, 1)] * 4, rows=rows, defined=defined)))
    problem, points = to_problem(model), np.random.default_rng(0).uniform(-1, 1, (3, 4))
    wanted = [model.check(point).rows for point in points]
    np.testing.assert_allclose(abs(problem.fun(points, *problem.args).eq), wanted, 1e-8, 1e-9)


def test_deep_expressions(write):
    depth, value = 5000, 0.7
    for _ in range(depth):
        value = math.sin(value)
    rows = [("o0 o16 " * depth + "v0" + " v0" * depth, {}, -INF, 0)]
    problem = gpso.read_nl(write(nl([(0, 1)], "o41 " * depth + "v0", rows)))
    evaluation = problem.evaluate(np.array([0.7]))
    assert (evaluation.value, evaluation.ineq[0]) == (pytest.approx(value), 0.7)


def test_the_compiled_program_does_not_grow_with_the_model(write):
    def lines(count):
        rows = [("o44 o2 v1 " * (1 + i % 9) + f"o0 v0 n{i}", {}, -INF, 1) for i in range(count)]
        problem = gpso.read_nl(write(nl([(0, 1)] * 2, rows=rows)))
        return jax.jit(problem.fun).lower(np.zeros((8, 2)), *problem.args).as_text().count("\n")

    assert lines(500) == lines(3)
