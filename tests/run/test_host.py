"""Functions that JAX cannot trace, called in this process."""

import math

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Choice, Evaluation, Integer, Problem, Real, Status
from tests.cases import ALGORITHMS
from tests.simulators import Diverged, fragile

either = pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
LINE, GPSO = Real(-5, 5), gpso.GPSO()


def counting(function):
    def counted(point, *args):
        counted.points.append(point)
        return function(point, *args)

    counted.points = []
    return counted


@pytest.mark.core
def test_a_host_function_receives_plain_values_and_labels(precision):
    steel = {"density": 7.8}  # Not hashable, and a pytree itself.
    space = {
        "x": Real(0, 1),
        "n": Integer(0, 5),
        "w": Real(0, 1, shape=(2, 2)),
        "size": Choice([0.47, 0.1]),
        "material": Choice(["wood", None, steel, (1, 2)]),
    }

    def cost(v, name, count):
        assert (type(v["x"]), type(v["n"]), type(v["size"])) == (float, int, float)
        assert (type(v["w"]), v["w"].dtype, v["w"].shape) == (np.ndarray, np.float64, (2, 2))
        assert (name, type(count)) == ("beam", int)
        v["w"][:] = -1  # Its own copy.
        return abs(v["n"] - count) + abs(v["size"] - 0.47) + (v["material"] is not steel)

    result = gpso.minimize(
        cost, space, host=True, args=("beam", 3), algorithm=GPSO, key=0, iterations=10
    )
    assert (result.fun, result.x["n"], result.x["size"]) == (0, 3, 0.47)
    assert result.x["material"] is steel and (result.x["w"] >= 0).all()
    assert "'material': {'density': 7.8}" in repr(result)


def test_args_reach_a_host_function_as_the_objects_that_were_given():
    def simulate(x, log, settings):
        log.append(list(settings))
        return abs(x)

    for settings in ({"z": 1, "a": 2}, {1: 2, "a": 3}):
        log = []
        result = gpso.minimize(
            simulate, LINE, args=(log, settings), host=True, algorithm=GPSO, key=0, iterations=1
        )
        assert log == [list(settings)] * result.nfev


@pytest.mark.slow
def test_host_and_traced_functions_make_the_same_run():
    def distance(x):
        return Evaluation(abs(x - 1), ineq=x - 0.5)

    traced, single, batched, chunked = (
        gpso.minimize(distance, LINE, algorithm=GPSO, key=0, iterations=20, **options)
        for options in (
            {},
            {"host": True},
            {"host": True, "vectorized": True},
            {"host": True, "vectorized": True, "batch_size": 7},
        )
    )
    for result in (single, batched, chunked):
        np.testing.assert_allclose(result.history, traced.history, rtol=1e-9)
        assert result.nfev == single.nfev < traced.nfev == 840  # Some points come up again.


@either
def test_a_failing_simulator_raises_its_own_exception(precision, algorithm):
    with pytest.raises(Diverged, match="no solution at -"):
        gpso.minimize(fragile, LINE, host=True, algorithm=algorithm, key=0)


@either
def test_failures_can_be_counted_and_ranked_last(precision, algorithm):
    function = counting(fragile)
    result = gpso.minimize(
        function, LINE, host=True, on_error="skip", algorithm=algorithm, key=0, iterations=40
    )
    assert result.x == pytest.approx(1, abs=0.01) and result.success
    assert result.nfev == len(function.points)
    assert result.failures == sum(x < 0 for x in function.points) > 0
    assert f"failures: {result.failures}" in repr(result)


@either
@pytest.mark.parametrize("failing", [1, 130, math.inf])
def test_constraints_are_learned_from_the_first_call_that_works(algorithm, failing):
    def simulate(x):
        if len(function.points) <= failing:
            raise Diverged
        return Evaluation(math.exp(x), ineq=[1 - x, -9])

    function = counting(simulate)
    result = gpso.minimize(
        function, LINE, host=True, on_error="skip", algorithm=algorithm, key=0, max_evaluations=2000
    )
    assert result.nfev == len(function.points) <= 2000
    assert result.failures == min(failing, result.nfev)
    if failing == math.inf:
        assert result.status == Status.NO_FINITE_VALUE and -5 <= result.x <= 5
    else:
        assert result.feasible and result.x == pytest.approx(1, abs=0.01)


@either
def test_250_evaluations_with_100_particles(algorithm):
    function = counting(abs)
    result = gpso.minimize(
        function, LINE, host=True, algorithm=algorithm, key=0, population=100, max_evaluations=250
    )
    assert 200 <= result.nfev == len(function.points) <= 250
    assert result.status == Status.MAX_EVALUATIONS


def test_the_number_of_constraints_must_not_change():
    with pytest.raises(ValueError, match="as many inequalities and equalities"):
        gpso.minimize(
            abs, LINE, ineq=lambda x: [x] * (1 + (x > 0)), host=True, algorithm=GPSO, key=0
        )


def test_step_calls_a_host_function_directly():
    with pytest.raises(Diverged):
        gpso.step(gpso.init(Problem(fragile, LINE, host=True), GPSO, key=0))
    function = counting(fragile)
    problem = Problem(function, LINE, ineq=lambda x: x - 0.5, host=True, on_error="skip")
    state = gpso.init(problem, GPSO, key=0, iterations=20)
    for _ in range(21):
        state = gpso.step(state)
    stepped, calls = state.result(), len(function.points)
    solved = gpso.solve(problem, GPSO, key=0, iterations=20)
    assert (stepped.x, stepped.failures, stepped.nfev) == (solved.x, solved.failures, calls)


@pytest.mark.slow
@pytest.mark.core
def test_a_host_function_under_jit_and_vmap(precision):
    function = counting(lambda x, a: Evaluation(fragile(x - a), ineq=x - 2))

    def solve(a, **options):
        problem = Problem(function, LINE, args=a, host=True, on_error="skip", **options)
        return gpso.solve(problem, gpso.BBPSO(), key=0, population=20, max_evaluations=600)

    batch = jax.block_until_ready(
        jax.vmap(lambda a: solve(a, constraint_counts=(1, 0)))(np.array([-1.0, 1.5]))
    )
    np.testing.assert_allclose(batch.x, [0, 2], atol=0.02)
    assert batch.nfev.sum() == len(function.points) and (batch.failures > 0).all()
    with pytest.raises(ValueError, match="constraint_counts"):
        jax.jit(solve)(0.0)
    function.points.clear()
    probed = jax.block_until_ready(jax.jit(lambda: solve(0.5))())
    assert probed.nfev == len(function.points) <= 600


@pytest.mark.slow
def test_host_problems_in_a_sweep():
    function = counting(lambda v: fragile(v["x"]) + len(v["kind"]))
    space = {"x": LINE, "kind": Choice(["long", "s"])}
    problem = Problem(function, space, ineq=lambda v: v["x"] - 0.5, host=True, on_error="skip")
    runs = gpso.sweep(problem, [GPSO, gpso.BBPSO()], key=0, runs=3, population=20, iterations=20)
    assert runs.nfev.sum() == len(function.points)
    assert (runs.x[0]["kind"] == "s").all() and runs.feasible.all()
    np.testing.assert_allclose(runs.fun, np.hypot(runs.x[0]["x"] - 1, 1)[None] + 1)


def test_a_failure_in_a_sweep_shows_the_users_message():
    with pytest.raises(Exception, match="no solution at -"):
        gpso.sweep(Problem(fragile, LINE, host=True), gpso.BBPSO(), key=0, runs=1)
