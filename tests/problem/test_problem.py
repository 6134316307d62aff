"""Problems: the forms that functions and constraints take, and the errors for wrong ones."""

import math
import pickle
from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import gpso_jax as gpso
from gpso_jax import Evaluation, Problem, Real

pytestmark = pytest.mark.core

BOX, AT = [(-5, 5)] * 2, np.array([1.0, 3.0])


def total(x):
    return x.sum(-1)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("constraints", "ineq", "eq"),
    [
        (LinearConstraint([1, 2], ub=4), [3], []),
        (LinearConstraint([[1, 0], [1, 1], [0, 1]], [2, 1, -np.inf], [9, 1, np.inf]), [1, -8], [3]),
        (LinearConstraint(sparse.csr_array([[1.0, -1.0]]), 0, 0), [], [-2]),
        (NonlinearConstraint(lambda x: x**2, 2, 5), [1, -7, -4, 4], []),
        (Bounds([0, 0], [np.inf, 2]), [-1, -3, 1], []),
        ({"type": "ineq", "fun": lambda x, a: a - total(x), "args": (1,)}, [3], []),
        ([{"type": "eq", "fun": total}, NonlinearConstraint(total, 5, np.inf)], [1], [4]),
        ((), [], []),
    ],
)
def test_scipy_constraints_keep_their_meaning(constraints, ineq, eq, host, vectorized):
    problem = Problem(total, BOX, constraints=constraints, host=host, vectorized=vectorized)
    answer = problem.evaluate(AT)
    assert (answer.value, answer.ineq.tolist(), answer.eq.tolist()) == (4, ineq, eq)


@pytest.mark.parametrize("host", [False, True])
def test_constraints_from_every_source_are_joined_in_order(host):
    problem = Problem(
        lambda x, a: Evaluation(a, ineq={"b": x, "a": 7}, eq=x[0]),
        BOX,
        ineq=[lambda x, a: [a, (2 * a, 3 * a)], lambda x, a: []],
        eq=lambda x, a: np.eye(2),
        args=10,
        host=host,
    )
    answer = problem.evaluate(AT)
    assert answer.ineq.tolist() == [7, 1, 3, 10, 20, 30]
    assert answer.eq.tolist() == [1, 1, 0, 0, 1]


def test_numbers_in_args_are_data_and_other_objects_are_structure():
    def build(*args):
        return Problem(max, BOX, args=args)

    structure = jax.tree.structure
    assert structure(build(1.0, {"w": AT}, "a")) == structure(build(2.0, {"w": -AT}, "a"))
    assert structure(build("a")) != structure(build("b"))
    assert structure(build(True)) != structure(build(False))
    assert build(1.5, "a", None, {1, 2}, [True, 3]).args == (1.5, "a", None, {1, 2}, [True, 3])


def test_a_host_function_may_return_any_kind_of_real_number():
    problem = Problem(lambda x: Fraction(1, 4), BOX, ineq=lambda x: [10**30, Decimal(2)], host=True)
    answer = problem.evaluate(AT)
    assert (answer.value, answer.ineq.tolist()) == (0.25, [1e30, 2])


def test_a_problem_can_be_pickled_and_shown():
    problem = Problem(total, BOX, integrality=[0, 1], name="sum", maximize=True)
    assert pickle.loads(pickle.dumps(problem)).evaluate(AT).value == 4
    assert repr(problem) == "Problem('sum', maximize, 2 variables, 1 of them discrete)"


def test_the_default_tolerance_follows_the_precision(precision):
    default = 1e-4 if precision == np.float32 else 1e-6
    np.testing.assert_allclose(Problem(total, BOX).tolerance, [default, default])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"ineq": [total, 0]}, TypeError, "ineq must be a function"),
        ({"eq": LinearConstraint([1, 1], 0, 0)}, TypeError, "eq must be a function"),
        ({"constraints": total}, TypeError, "ineq= or eq="),
        ({"constraints": {"type": "less", "fun": total}}, TypeError, "SciPy"),
        ({"constraints": {"type": "eq"}}, TypeError, "SciPy"),
        ({"constraints": NonlinearConstraint(total, 2, 1)}, ValueError, "No value lies between"),
        ({"tolerance": -1}, ValueError, "tolerance"),
        ({"tolerance": (1, 2, 3)}, ValueError, "tolerance"),
        ({"tolerance": "tight"}, ValueError, "tolerance"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"host": True, "autodiff": True}, ValueError, "autodiff"),
        ({"on_error": "ignore"}, ValueError, "on_error"),
        ({"on_error": "skip"}, ValueError, "needs host=True"),
        ({"constraint_counts": 2}, ValueError, "pair"),
        ({"optimum": "low"}, ValueError, "optimum"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        Problem(**{"fun": total, "space": BOX} | options)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": lambda x: x}, r"expected shape \(\), got \(2,\)"),
        ({"fun": lambda x: x, "vectorized": True}, r"expected shape \(8,\), got \(8, 2\)"),
        ({"fun": lambda x: x.sum(), "vectorized": True}, r"expected shape \(8,\), got \(\)"),
        ({"fun": lambda x: (x[0], x[1])}, "use Evaluation"),
        ({"fun": lambda x: (x[0], x)}, "objective must give"),
        ({"fun": lambda x: None}, "real numbers, not None"),
        ({"fun": lambda x: 1j * x[0]}, "real numbers"),
        ({"ineq": lambda x: None}, "`return` missing"),
        ({"ineq": lambda x: x[0] < 1}, "Write a ≤ b as a - b"),
        ({"eq": lambda x: x.T, "vectorized": True}, r"one row per point.*\(2, 8\)"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "length 3"),
        ({"constraints": NonlinearConstraint(abs, [0, 0, 0], 1)}, "2 values for 3 bounds"),
    ],
)
def test_answers_of_the_wrong_form_are_explained(options, message, host):
    skip = {"host": True, "on_error": "skip"} if host else {}  # Even then they are not skipped.
    problem = Problem(**{"fun": total, "space": BOX} | options | skip)
    with pytest.raises(ValueError, match=message):
        gpso.solve(problem, gpso.BBPSO(), key=0, population=8, iterations=0)


@pytest.mark.parametrize("algorithm", [gpso.GPSO(), None], ids=["GPSO", "recommended"])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: math.sin(x[0]),
        lambda x: np.sin(x[0]),
        lambda x: np.linalg.norm(x),
        lambda x: x[0] if x[0] > 0 else 0.0,
        lambda x: max(x),
        lambda x: [1, 2][x[0].astype(int)],
        lambda x: x[x > 0].sum(),
        lambda x: x[0].item(),
        lambda x: x.tolist()[0],
        lambda x: jnp.ones(x[0].astype(int)).sum(),
        lambda x: x.__setitem__(0, 1.0),
    ],
)
def test_code_that_jax_cannot_trace_gets_advice(precision, function, algorithm):
    for problem in (Problem(function, BOX), Problem(total, BOX, ineq=function)):
        with pytest.raises(TypeError, match=r"jax\.numpy.*host=True"):
            gpso.solve(problem, algorithm, key=0)


def test_a_problem_built_before_the_precision_changed_follows_it(float32):
    problem = Problem(jnp.abs, Real(0.1, 1))
    jax.config.update("jax_enable_x64", True)
    assert gpso.solve(problem, gpso.BBPSO(), key=0, iterations=20).fun == 0.1
