"""Functions and spaces as a hurried user writes them."""

import collections
import contextlib
import io
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import export
from scipy.optimize import Bounds, NonlinearConstraint

import gpso_jax as gpso
from gpso_jax import Choice, Integer, Problem, Real
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.problem import for_solver
from gpso_jax.run.options import Options
from gpso_jax.run.plan import plan

pytestmark = pytest.mark.core

LINE, PSO = Real(-5, 5), gpso.PSO()
Pair = collections.namedtuple("Pair", "first second")


def traced(problem):
    return jax.eval_shape(evaluate_traced, for_solver(problem), np.zeros((2, problem.space.size)))


@pytest.mark.parametrize("host", [False, True])
def test_dicts_keep_the_order_that_they_were_written_in(host):
    def cost(v, targets):
        b, (inner, _) = v.values()
        z, a = inner.values()
        wanted_b, wanted_a = targets[0].values()
        return (b - wanted_b) ** 2 + (a - wanted_a) ** 2 + z

    space = {"b": Real(0, 5), "a": Pair({"z": Real(0, 0), "a": Real(10, 30)}, None)}
    problem = Problem(cost, space, args=([{"y": 1.0, "x": 20.0}],), host=host)
    result = gpso.solve(problem, PSO, key=0, iterations=60)
    assert result.fun < 1e-3
    assert problem.evaluate(jax.tree.map(float, result.x)).value == pytest.approx(result.fun)
    runs = gpso.sweep(problem, PSO, key=0, runs=1, iterations=60)
    assert runs.fun < 1e-3
    for point in (result.x, runs.x[0], gpso.ask(gpso.init(problem, PSO, key=0))):
        assert (list(point), list(point["a"].first)) == (["b", "a"], ["z", "a"])
    assert problem.space.names() == ["'a.first.a'", "'a.first.z'", "'b'"]


def guarded(x):
    try:
        return math.cosh(x - 2)
    except Exception:
        return 1e10


def suppressed(x):
    with contextlib.suppress(TypeError):
        return float(x)
    return 0.0


def test_an_error_of_tracing_is_reported_although_it_was_caught():
    for function in (guarded, suppressed):
        with pytest.raises(TypeError, match=r"test_mistakes\.py, line \d+.*host=True"):
            gpso.minimize(function, LINE, key=0)
    for problem in (Problem(guarded, LINE, eq=abs), Problem(abs, LINE, ineq=guarded)):
        for _ in range(2):  # Also when nothing is traced.
            with pytest.warns(UserWarning, match="host=True") as caught:
                traced(problem)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_functions_that_are_constant_or_catch_other_errors_are_left_alone():
    def cost(x):
        try:
            return {}["weight"] * x
        except KeyError:
            return x * np.random.default_rng(0).random()

    assert traced(Problem(cost, LINE)).value.shape == (2,)
    assert traced(Problem(lambda x: 0.0, LINE, ineq=abs)).ineq.shape == (2, 1)


def test_noise_that_tracing_would_freeze_is_reported():
    generator = np.random.default_rng(0)
    for noise in (generator.normal, np.random.rand):
        with pytest.warns(UserWarning, match="random numbers.*host=True"):
            traced(Problem(lambda x, noise=noise: x + noise(), LINE))


def filling(x):
    array = np.zeros(2)
    array[0] = x
    return array.sum()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: {1: 2.0}[x],
        lambda x: len(f"{x:.3f}"),
        filling,
        lambda x: x.is_integer(),
        lambda x: pd.Series([1.0]).loc[x],
        lambda x: float(str(x)),
    ],
)
def test_every_failure_to_trace_names_the_cure(function):
    with pytest.raises(Exception, match="host=True"):
        gpso.minimize(function, LINE, key=0)


@pytest.mark.parametrize(("chosen", "lowered"), [(None, "HIGHEST"), ("high", "HIGH")])
def test_products_of_matrices_keep_their_digits_on_accelerators(float32, chosen, lowered):
    problem = Problem(jnp.sum, [(0, 1)] * 3, eq=lambda x: np.ones((2, 3)) @ x - 1)
    with jax.default_matmul_precision(chosen):
        program = jax.jit(lambda: gpso.solve(problem, PSO, key=0).x)
        text = export.export(program, platforms=["cuda"])().mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all(f"[{lowered}, {lowered}]" in line for line in products)


@pytest.mark.filterwarnings("error")
def test_lower_and_upper_bounds_of_two_variables_are_not_silently_pairs():
    arrays = [np.array([0, 1]), np.array([4, 5])]
    for bounds in (([0, 1], [4, 5]), arrays, ((0, 0), (1, 1)), [[0, 0], [1, 1]]):
        with pytest.warns(UserWarning, match=r"Real\(lower, upper\)"):
            Problem(sum, bounds)
    for bounds in ([(0, 1), (4, 5)], [[0, 1], [4, 5]], ([-5, 5], [-5, 5])):
        assert Problem(sum, bounds).space.lower.tolist() == [bounds[0][0], bounds[1][0]]


@pytest.mark.parametrize("marks", [[2, 0], [1, 3], [0.5, 1], ["int", "real"]])
def test_semi_continuous_variables_are_refused_by_name(marks):
    with pytest.raises(ValueError, match=r"integrality.*semi-continuous"):
        Problem(sum, [(0, 1), (0, 5)], integrality=marks)


def test_bounds_may_be_any_table_of_two_columns():
    low, high = [0, 1, 2], [3, 4, 5]
    frame = pd.DataFrame({"min": low, "max": high}, index=list("abc"))
    for bounds in (frame, zip(low, high, strict=True), Bounds(low, high, keep_feasible=True)):
        space = Problem(sum, bounds, host=True).space
        assert (space.lower.tolist(), space.upper.tolist()) == (low, high)


@pytest.mark.parametrize("host", [False, True])
def test_scipys_dicts_take_any_args_and_any_case(host):
    def limit(x, name, function, table):
        return function(x[0]) - table[name]

    constraint = {"type": "INEQ", "fun": limit, "args": ["least", abs, {"least": 2.0}]}
    problem = Problem(lambda x: x[None], [(0, 5)], constraints=constraint, host=host)
    assert gpso.solve(problem, PSO, key=0, iterations=60).x == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("host", [False, True])
def test_x0_may_miss_a_choice_or_a_bound_by_rounding(float32, host):
    space = [Choice(np.arange(0, 1.01, 0.1)), Choice(np.arange(-1, 1, 0.1)), Real(0, 0.1)]
    state = gpso.init(space, PSO, key=0, x0=[0.3, 0, jnp.float32(0.1)], host=host)
    np.testing.assert_allclose([x[0] for x in gpso.ask(state)], [0.3, 0, 0.1], atol=1e-7)
    with pytest.raises(ValueError, match="not one of"):
        gpso.init(space, PSO, key=0, x0=[0.31, 0, 0], host=host)


TABLE = np.array([3.0, 2.0, 1.0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("function", "wrong", "right", "options"),
    [
        (lambda x: x[1] + x[2], [(0, 1)] * 2, [(0, 1)] * 3, {}),
        (lambda n: jnp.asarray(TABLE)[n], Integer(0, 3), Integer(-3, 2), {}),
        (lambda n: jnp.asarray(TABLE)[n + 1].sum(), Integer(0, [1, 2]), Integer(0, 1, 2), {}),
        (lambda n: jnp.asarray(TABLE)[n - 1], Integer(1, 4), Integer(1, 3), {"vectorized": True}),
        (
            lambda x: jnp.asarray(TABLE)[x[1].astype(int)],
            [(0, 2), (0, 3)],
            [(0, 9), (0, 2)],
            {"integrality": True},
        ),
    ],
)
def test_an_index_that_python_would_refuse_is_reported(function, wrong, right, options):
    with pytest.raises(UserWarning, match=r"entry (2 .* length 2|3 .* length 3)"):
        plan(for_solver(Problem(function, wrong, **options)), Options(PSO))
    assert (
        plan(for_solver(Problem(function, right, **options)), Options(PSO)).evaluations_per_step
        == 40
    )


def test_a_sum_along_the_wrong_axis_is_refused_although_its_shape_fits():
    with pytest.raises(ValueError, match="one value per point"):
        gpso.minimize(lambda x: x.sum(0), Real(0, 1, 40), vectorized=True, algorithm=PSO, key=0)


def test_what_32_bits_lose_is_reported(float32):
    with pytest.warns(UserWarning, match="multiples of 64.*64 bits"):
        gpso.minimize(lambda x: 1e9 + (x - 1) ** 2, LINE, algorithm=PSO, key=0)
    for number in (1e-50, np.array([1, 1e50])):
        with pytest.warns(UserWarning, match="cannot hold the number 1e.50.*64 bits"):
            for_solver(Problem(jnp.multiply, LINE, args=number))


def test_a_callback_that_stops_the_run_by_accident_is_told_so():
    with pytest.warns(UserWarning, match="stopped the run by returning 4"):
        gpso.minimize(
            abs, LINE, algorithm=PSO, key=0, callback=lambda _: io.StringIO().write("step")
        )


def test_dividing_an_integer_by_zero_gives_no_value():
    problem = Problem(lambda n: 6 // n, Integer(0, 3), ineq=lambda n: jnp.where(n > 0, 6 // n, 7))
    answer = evaluate_traced(for_solver(problem), np.array([[0.0], [2.0]]))
    np.testing.assert_array_equal([answer.value, answer.ineq[:, 0]], [[np.nan, 3], [7, 3]])


@pytest.mark.parametrize("host", [False, True])
def test_limits_go_with_the_entries_of_a_dict_as_written(host):
    limits = (Bounds(ub=[1, 20]), NonlinearConstraint(lambda v: v, -np.inf, [2, 30]))
    options = {"constraints": iter(limits), "ineq": lambda v: (2 * x for x in v.values())}
    problem = Problem(lambda v: 0.0, {"b": LINE, "a": LINE}, host=host, **options)
    assert problem.evaluate({"a": 4.0, "b": 3.0}).ineq.tolist() == [6, 8, 2, -16, 1, -26]


def test_x0_may_be_a_row_or_a_table_of_pandas():
    table = pd.DataFrame({"b": [1, 2], "a": [3, 4]})
    for x0, count in ((table, 2), (table.iloc[0], 1)):
        points = gpso.ask(gpso.init({"b": LINE, "a": LINE}, PSO, key=0, x0=x0))
        assert pd.DataFrame(points)[:count].equals(table[:count].astype(float))
