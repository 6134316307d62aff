"""The kinds of fault that users of optimizers run into, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Integer, Real, Status
from tests import cases
from tests.cases import ALGORITHMS, CASES, assert_best_of, assert_in_space, evaluated, solve

PLAIN = [gpso.GPSO(), gpso.PSO(), gpso.PSOT7(), gpso.PSOT8(), gpso.BBPSO(), gpso.BBPSOGJ()]
either = pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)


@either
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.core] * (case.function is cases.bounded))
        for name, case in CASES.items()
    ],
)
def test_known_answers(precision, name, algorithm):
    case = CASES[name]
    result = solve(name, algorithm)
    points, answer = evaluated()
    assert_in_space(case.space, points)
    assert_in_space(case.space, result.x)
    assert_best_of(result, points, answer, case.maximize)
    if case.function is cases.on_a_line and algorithm is not None:
        return  # A swarm alone does not find a thin set accurately; what it reports is true.
    assert result.success == case.feasible
    if case.x is None:
        assert result.status == Status.NO_FINITE_VALUE and "finite" in result.message
        assert result.x["x"].shape == () and (result.history == np.inf).all()
        return
    assert result.status == (Status.ITERATIONS if case.feasible else Status.NO_FEASIBLE_POINT)
    assert case.feasible or result.violation == pytest.approx(1)
    slack = 5e-3
    if case.function is cases.on_a_line:  # Within the tolerance, the bowl is flat for √tolerance.
        tolerance = 1e-4 if precision == np.float32 else 1e-6
        assert result.fun == pytest.approx(0.5, abs=1.1 * tolerance)
        slack = 2 * tolerance**0.5
    for variable, expected in case.x.items():
        assert result.x[variable] == pytest.approx(expected, rel=slack, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "bits"),
    [(cases.free, 32), (cases.bounded, 64), (cases.mixed, 32)],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_known_answers_of_every_plain_algorithm(family, bits, request):
    if bits == 32:
        request.getfixturevalue("float32")
    algorithms = [*PLAIN, gpso.SHADE()]
    for case in (case for case in CASES.values() if case.function is family):
        evaluated()
        runs = gpso.sweep(case.problem(), algorithms, key=0, runs=1, chunk=1, iterations=60)
        points, answer = evaluated()
        assert_in_space(case.space, points)
        assert runs.nfev.sum() == len(answer.value)
        assert (runs.feasible == case.feasible).all()
        assert case.x is None or np.isin(runs.fun, answer.value).all()
        for variable, expected in (case.x or {}).items():
            width = np.ptp(points[variable].astype(float))
            # PSO-T7 and PSO-T8 never settle, so they come only as near as random points do.
            slack = np.array([0.01, 0.01, 0.15, 0.15, 0.01, 0.01, 0.01]) * width
            assert (abs(runs.x[0][variable][:, 0] - expected) <= slack).all(), (case, variable)


@either
@pytest.mark.parametrize("name", ["mixed", "NaN constraint", "binary limit"])
def test_the_value_matches_the_point_whenever_the_run_stops(precision, name, algorithm):
    for iterations in (0, 1, 5, 50):
        result = solve(name, algorithm, iterations=iterations)
        assert_best_of(result, *evaluated(), CASES[name].maximize)
        assert result.nit == len(result.history) == iterations
        assert not iterations or result.history[-1] == result.fun


@either
@pytest.mark.parametrize("c", [5.0, -3.0])
def test_maximising_keeps_the_users_sign(precision, c, algorithm):
    hill = cases.Case(cases.mixed, cases.three((-500, 500), (0, 0)), (2, c), None)
    result = solve(hill, algorithm, target=c + 1)
    assert result.fun == pytest.approx(c, abs=1e-4) and result.fun.dtype == precision
    assert result.x["x"] == pytest.approx(1, abs=0.01)
    assert (np.diff(result.history) >= 0).all() and result.history[-1] == result.fun
    early = solve(hill, algorithm, target=c - 0.01)
    assert early.status == Status.TARGET
    assert early.nit == np.argmax(result.history >= c - 0.01) + 1


@either
def test_a_key_fixes_the_result(precision, algorithm):
    def point(key):
        return jax.tree.map(float, solve("ties", algorithm, key=key, iterations=20).x)

    same = [0, 0, np.int64(0), jax.random.key(0), jax.random.PRNGKey(0)]
    assert all(point(key) == point(0) for key in same)
    others = [point(key)["x"] for key in (0, 1, -1, 2**32, jax.random.key(0, impl="rbg"))]
    assert len(set(others)) == 5


@either
def test_new_data_does_not_recompile(precision, algorithm, compilations):
    generator = np.random.default_rng(0)
    for number in range(21):
        a, b, low, high, tuning = generator.uniform([1, 1, -9, 5, 0.5], [4, 4, 0, 9, 1]).tolist()
        tuned = gpso.GPSO(c1=2 * tuning) if algorithm else gpso.Hybrid(gpso.SHADE(elite=tuning))
        case = cases.Case(cases.bounded, cases.line(low, high), (2, a, b), None)
        result = solve(case, tuned, key=number, iterations=60 + number, patience=100 + number)
        assert result.x["x"] == pytest.approx(min(a, b), abs=0.01)
        assert not number or not compilations
        compilations.clear()


NESTED = {"w": Real(-1, 1, shape=(2, 3)), "more": (Integer(0, 900), Real(1e-3, 10, log=True))}
NEEDLE = {"w": np.arange(6).reshape(2, 3) / 7, "more": (617, 0.3)}


def needle(v):
    assert (v["w"].shape, type(v["more"]), v["more"][0].dtype.kind) == ((2, 3), tuple, "i")
    found = jax.tree.map(lambda a, b: (a == jnp.asarray(b, a.dtype)).all(), v, NEEDLE)
    return 1 - jnp.array(jax.tree.leaves(found)).all().astype(int)


@either
def test_a_starting_point_comes_back_with_the_structure_of_the_space(precision, algorithm):
    other = {"w": np.zeros((2, 3)), "more": (0, 1.0)}
    # Each number of starting points compiles anew, so the precisions take one each.
    x0 = NEEDLE if precision == np.float32 else [other, NEEDLE, other]
    result = gpso.minimize(needle, NESTED, algorithm=algorithm, key=0, x0=x0, iterations=20)
    assert result.fun == 0
    assert jax.tree.structure(result.x) == jax.tree.structure(NEEDLE)
    assert result.x["more"] == (617, precision(0.3))
    np.testing.assert_array_equal(result.x["w"], NEEDLE["w"].astype(precision))


def test_batched_functions_take_points_in_rows(precision):
    """As many particles as dimensions, so that swapped axes would raise no error."""
    centre = np.arange(8, dtype=precision)
    options = {"algorithm": gpso.GPSO(), "key": 0, "population": 8, "iterations": 30}
    space = Real(-9, 9, shape=8)
    single = gpso.minimize(lambda x: abs(x - centre).max(), space, **options)
    batched = gpso.minimize(lambda x: abs(x - centre).max(1), space, vectorized=True, **options)
    np.testing.assert_allclose(single.x, batched.x, rtol=1e-5)
    assert batched.fun == abs(batched.x - centre).max()


@either
@pytest.mark.parametrize("name", ["NaN region", "extra data"])
def test_the_budget_is_kept_and_nfev_is_exact(name, algorithm):
    for most in (650, 651, 1399):
        result = solve(name, algorithm, iterations=None, max_evaluations=most)
        assert most - 40 < result.nfev == len(evaluated()[1].value) <= most
        assert result.status == Status.MAX_EVALUATIONS
