"""The recommended solver under a small budget. Most tests share one compiled host step."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Choice, Evaluation, Integer, Real, Status
from gpso_jax.run.options import Options
from gpso_jax.run.plan import plan
from tests.backend.test_branching import waits

SPACE = {
    "x": Real(-3, 3, shape=2),
    "rate": Real(1e-5, 1, log=True),
    "n": Choice([1, 2, 3, 5, 8]),
}
OPTIMUM = 1.09
"""At x = (1, 1), rate = 0.01 and n = 3. There is a local minimum of 5.09 at x = (−1, 1)."""
START = {"x": np.array([0.5, -1.0]), "rate": 0.3, "n": 8}
RELEASED = Path(__file__).parents[1] / "storage" / "fixtures" / "1_small_budget.npz"


def design(v):
    (a, b), decades = v["x"], np.log10(v["rate"] / 0.01)
    cost = (a - 1) ** 2 + (b - 2) ** 2 + decades**2 + (v["n"] - 3.3) ** 2
    return Evaluation(cost, [a + b - 2], [b - a**2])


def flat(v):
    return (*v["x"], v["rate"], v["n"])


def solve(function=design, **options):
    """The result, and every point that the function saw."""
    seen = []

    def recorded(v):
        seen.append(flat(v))
        return function(v)

    options = {"key": 0, "max_evaluations": 120, "x0": START, "on_error": "skip"} | options
    return gpso.minimize(recorded, SPACE, host=True, **options), seen


@pytest.mark.slow
def test_the_whole_budget_goes_to_new_points_from_x0_on():
    result, seen = solve(max_evaluations=83)
    assert seen[0] == flat(START)
    assert result.nfev == len(seen) == len(set(seen)) == 83
    assert {point[3] for point in seen} <= {1, 2, 3, 5, 8}
    assert result.status == Status.MAX_EVALUATIONS and result.feasible
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-4)


def test_another_budget_compiles_nothing_and_begins_alike(compilations):
    _, short = solve(max_evaluations=20)
    compilations.clear()
    _, long = solve(max_evaluations=47)
    assert not compilations
    assert long[:20] == short


@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize("condition", ["noise", "digits"])
def test_it_ends_feasible_and_near_the_optimum_whatever_blurs_the_outputs(condition, key):
    rng = np.random.default_rng(key)

    def blurred(v):
        value, (ineq,), eq = design(v)
        if condition == "digits":
            return Evaluation(round(value, 3), [round(ineq, 3)], eq)
        return Evaluation(value + 1e-3 * rng.normal(), [ineq + 1e-3 * rng.normal()], eq)

    result, _ = solve(blurred, key=key)
    true = design(result.x)
    assert result.feasible and true.ineq[0] < 4e-3
    assert true.value == pytest.approx(OPTIMUM, abs=0.01)


@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize(
    "failing", ["at random", pytest.param("around x0", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:A call failed")
def test_it_goes_on_past_failed_calls(failing, key):
    rng = np.random.default_rng(key)

    def fragile(v):
        unlucky = rng.random() < 0.2 and flat(v) != flat(START)
        if unlucky if failing == "at random" else v["x"][1] < 0.5 or v["rate"] > 0.05:
            raise ArithmeticError
        return design(v)

    result, seen = solve(fragile, key=key, max_evaluations=300)
    assert result.failures > 0 and len(set(seen)) == 300
    assert result.feasible and result.fun == pytest.approx(OPTIMUM, abs=1e-3)


def test_a_later_round_leaves_a_local_minimum():
    trap = {"x": np.array([-1.0, 1.0]), "rate": 0.01, "n": 3}
    result, _ = solve(x0=trap, max_evaluations=300)
    assert result.history[10] > 5
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-4)


def test_a_pole_at_a_bound_is_approached_with_care():
    def steep(v):
        a, b = v["x"] + 3.001
        value, *_ = design(v | {"x": np.ones(2)})
        return Evaluation(value + 20 * a + 0.05 / a + 20 * b + 0.2 / b, [-1], [0])

    assert solve(steep, max_evaluations=200)[0].fun == pytest.approx(OPTIMUM + 2 + 4, abs=1e-3)


def test_it_ends_feasible_without_a_tolerance_on_the_inequalities():
    result, _ = solve(tolerance=(0, 1e-6))
    assert result.feasible and design(result.x).ineq[0] <= 0
    assert result.fun == pytest.approx(OPTIMUM, abs=1e-4)


@pytest.mark.slow
def test_several_starting_points_come_first():
    seen, starts = [], [0.3, 0.7, 1e-3]

    def recorded(rate):
        seen.append(rate)
        return np.log10(rate / 0.01) ** 2

    options = {"host": True, "key": 0, "max_evaluations": 25, "x0": starts}
    result = gpso.minimize(recorded, SPACE["rate"], **options)
    assert seen[:3] == starts and result.nit == 24
    assert result.x == pytest.approx(0.01, rel=1e-3)


def test_a_checkpoint_resumes_to_the_same_run(tmp_path):
    whole, seen = solve(max_evaluations=70)
    _, first = solve(max_evaluations=30, checkpoint=tmp_path / "run.npz")
    resumed, second = solve(max_evaluations=70, checkpoint=tmp_path / "run.npz")
    assert first + second == seen
    np.testing.assert_array_equal(resumed.history, whole.history)


def test_a_released_checkpoint_of_a_small_budget_resumes(tmp_path):
    path = shutil.copy(RELEASED, tmp_path / "run.npz")
    same, seen = solve(max_evaluations=60, checkpoint=path)
    assert same.nfev <= 60 and len(seen) == same.nfev - 55
    np.testing.assert_array_equal(same.history[:4], np.load(RELEASED)["history"][1:])
    longer, more = solve(max_evaluations=300, checkpoint=path)
    assert longer.nfev == 55 + len(seen) + len(more) == 300
    assert longer.fun == pytest.approx(OPTIMUM, abs=1e-4)


@pytest.mark.slow
def test_a_checkpoint_resumes_under_a_budget_that_is_not_small(tmp_path):
    short, _ = solve(max_evaluations=60, checkpoint=tmp_path / "run.npz")
    long, seen = solve(max_evaluations=3000, checkpoint=tmp_path / "run.npz")
    assert long.nfev == 60 + len(seen) <= 3000 and long.nit < 400
    np.testing.assert_array_equal(long.history[:59], short.history)
    assert long.fun <= short.fun


@pytest.mark.parametrize(
    "choice",
    [
        {"population": 10},
        {"algorithm": gpso.Hybrid(gpso.PSO())},
        {"algorithm": gpso.Hybrid(polish=False)},
        {"iterations": 50},
        {"max_evaluations": 100_000},
        {"max_evaluations": None},
        {"problem": gpso.Problem(jnp.sum, Real(0, 1, shape=3), autodiff=True)},
        {"problem": gpso.Problem(jnp.sum, Real(0, 1, shape=100))},
    ],
    ids=lambda choice: next(iter(choice)),
)
def test_a_choice_of_the_user_keeps_the_usual_solver(choice):
    plain = {"problem": gpso.Problem(jnp.sum, Real(0, 1, shape=3)), "max_evaluations": 200}

    def solver(problem, **options):
        return plan(problem, Options(**options)).setup.solver

    assert isinstance(solver(**plain), gpso.Surrogate)
    assert isinstance(solver(**plain | choice), gpso.Hybrid)


@pytest.mark.slow
def test_lanes_share_their_models_and_fill_each_batch():
    sizes = []

    def batched(v):
        sizes.append(len(v["n"]))
        rows = [design(dict(zip(v, row, strict=True))) for row in zip(*v.values(), strict=True)]
        return Evaluation(*map(np.array, zip(*rows, strict=True)))

    options = {"host": True, "vectorized": True, "x0": START, "lanes": 8, "key": 0}
    result = gpso.minimize(batched, SPACE, max_evaluations=240, **options)
    assert sizes == [8] * 30
    assert result.feasible and result.fun == pytest.approx(OPTIMUM, abs=1e-4)


@pytest.mark.slow
def test_a_small_lattice_is_searched_without_a_repeat():
    seen = []

    def jagged(n):
        seen.append(n)
        return (7 * n) % 13

    result = gpso.minimize(jagged, Integer(1, 12), host=True, key=0, max_evaluations=12)
    assert sorted(seen) == list(range(1, 13)) and result.x == 2


def on_a_disc(centre, key):
    """The point of the unit disc that is nearest to a centre."""
    return gpso.minimize(
        lambda x, centre: ((x - centre) ** 2).sum(),
        Real(-2, 2, shape=2),
        ineq=lambda x, centre: (x * x).sum() - 1,
        args=(centre,),
        key=key,
        max_evaluations=50,
    )


@pytest.mark.slow
def test_it_works_under_vmap_in_32_bits(float32):
    centres = np.array([[3, 4], [-0.3, 0.2], [0, -2]], np.float32)
    results = jax.jit(jax.vmap(on_a_disc))(centres, np.arange(3, dtype=np.int32))
    assert results.feasible.all() and results.x.dtype == np.float32
    np.testing.assert_allclose(results.fun, [16, 0, 1], atol=1e-3)


@pytest.mark.slow
def test_on_an_accelerator_it_never_waits_for_the_host(float32):
    traced = jax.jit(lambda centre: on_a_disc(centre, 0).x).trace(jnp.ones(2))
    assert not list(waits(traced.jaxpr.jaxpr))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text and "lapack" not in text
