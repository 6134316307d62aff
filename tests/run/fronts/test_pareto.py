"""`pareto` on problems whose fronts are known. Each compiled local search costs some seconds, so
most tests have a budget that is too small for one."""

import itertools
import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import gpso_jax as gpso
from gpso_jax import Status
from tests import simulators

SPACE = {"x": gpso.Real(-2, 3), "size": gpso.Real(0.1, 10, log=True), "n": gpso.Integer(0, 3)}
SMALL = {"key": 0, "population": 10, "points": 10, "max_evaluations": 90, "host": True}
LINE = [(0, 1), (0, 1)]


def design(v, centre, limit, units):
    """Plain arithmetic, which NumPy can check."""
    x, size, n = v["x"], v["size"], v["n"]
    values = [(x - centre) ** 2 + size, -((x + 1) ** 2) - n / size, 1 / size - 0.3 * n]
    return gpso.Evaluation(
        [value * unit for value, unit in zip(values, units, strict=True)],
        ineq=[x * x + 0.5 * n - limit],
        eq=x + size - 1 - 0.5 * n,
    )


def traced_design(*args, **options):
    senses = [False, True, False]
    return gpso.pareto(design, SPACE, args=args, maximize=senses, **{"key": 0} | options)


def line(x):
    return [x[0], 1 - x[0] + x[1]]


def dominated(costs):
    """Whether any row is at least as good as another in every column."""
    return (costs[:, None] <= costs[None]).all(2).sum() > len(costs)


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 2**32),
    st.floats(-3, 3),
    st.floats(0.01, 6),
    st.tuples(*[st.sampled_from([1e-9, 1.0, 1e9])] * 3),
)
def test_every_point_is_in_the_space_feasible_and_not_dominated(key, centre, limit, units):
    front = traced_design(centre, limit, units, key=key, iterations=30)
    x, size, n = (front.x[name] for name in SPACE)
    assert front.success and 1 <= len(front.fun) <= 100 and front.closest is None
    assert ((x >= -2) & (x <= 3) & (size >= 0.1) & (size <= 10)).all()
    assert n.dtype.kind == "i" and set(n) <= {0, 1, 2, 3}
    values, ineq, eq = design(front.x, centre, limit, units)
    np.testing.assert_allclose(front.fun / units, np.transpose(values) / units, atol=1e-12)
    np.testing.assert_allclose(front.violation, np.maximum(ineq[0], abs(eq)), atol=1e-14)
    assert front.violation.max() <= 1e-6
    assert not dominated(front.fun * [1, -1, 1])
    assert (np.diff(front.fun[:, 0]) >= 0).all()


def test_the_front_is_the_true_one_at_any_scale():
    # The equality leaves one curve for each n, which a grid can follow.
    x, n = (part.ravel() for part in np.meshgrid(np.linspace(-2, 2, 4001), np.arange(4)))
    size = 1 + 0.5 * n - x
    inside = (size >= 0.1) & (x * x + 0.5 * n <= 4)
    grid = {"x": x[inside], "size": size[inside], "n": n[inside]}
    true = np.transpose(design(grid, 2.0, 4.0, (1, -1, 1)).value)
    span = np.ptp(true, axis=0)
    for units in ((1.0, 1.0, 1.0), (1e9, 1.0, 1e-9)):
        found = traced_design(2.0, 4.0, units).fun / units * [1, -1, 1]
        # By how much the front fails to cover the true point that it covers worst. Each of the
        # four curves has about 25 points.
        assert ((found[:, None] - true[None]) / span).max(2).min(0).max() < 1.5 / 25


def test_without_a_feasible_point_it_says_so_and_gives_the_closest():
    front = traced_design(0.0, -1.0, (1.0, 1.0, 1.0))
    assert not front.success and front.status == Status.NO_FEASIBLE_POINT
    assert front.fun.shape == (0, 3) and "No feasible point" in repr(front)
    x, fun, violation = front.closest
    assert x["n"] == 0 and violation == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(fun, design(x, 0.0, -1.0, (1, 1, 1)).value)


def test_new_data_compiles_nothing(compilations):
    traced_design(0.0, 2.0, (1.0, 1.0, 1.0))
    compilations.clear()
    traced_design(1.0, 3.0, (2.0, 1.0, 1.0), key=5)
    assert not compilations


@pytest.mark.slow
def test_a_host_function_is_counted_and_the_front_comes_from_its_calls():
    calls = []

    def fun(x):
        calls.append(line(x))
        return calls[-1]

    front = gpso.pareto(fun, LINE, **SMALL)
    assert front.nfev == len(calls) == 90 and front.status == Status.MAX_EVALUATIONS
    assert front.names == ("f1", "f2") and not dominated(front.fun)
    assert all(row in calls for row in front.fun.tolist())
    assert front.fun[0, 0] == min(first for first, _ in calls)


def test_executors_and_batches_change_nothing():
    plain = gpso.pareto(line, LINE, **SMALL)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(gpso.pareto(line, LINE, executor=pool, **SMALL).x, plain.x)
    for batched in (lambda x: line(x.T), lambda x: np.stack(line(x.T), 1)):
        front = gpso.pareto(batched, LINE, vectorized=True, batch_size=2, **SMALL)
        np.testing.assert_array_equal(front.fun, plain.fun)


@pytest.mark.slow
def test_a_process_pool_ends_the_calls_that_hang():
    options = SMALL | {"x0": [0.5, 0.95], "timeout": 1}
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(UserWarning, match="Timed out"):
        front = gpso.pareto(simulators.two_costs, LINE, executor=pool, **options)
    assert front.failures >= 1 and front.nfev == 90 and not dominated(front.fun)
    assert front.fun.tolist() == [line(x) for x in front.x.tolist()]


@pytest.mark.slow
def test_names_pick_objectives_from_a_dict():
    plain = gpso.pareto(line, LINE, **SMALL)
    named = gpso.pareto(
        lambda x: {"a": line(x)[1], "z": x[0], "unused": 1}, LINE, names=["z", "a"], **SMALL
    )
    assert named.names == ("z", "a") and named.fun.tolist() == plain.fun.tolist()


def test_failed_calls_and_values_that_are_not_finite_are_left_out():
    calls = itertools.count()

    def fun(x):
        if next(calls) < 12:  # The whole first batch.
            raise RuntimeError
        return np.nan if x[0] < 0.1 else [-np.inf, 0] if x[0] < 0.3 else line(x)

    with pytest.warns(UserWarning):
        front = gpso.pareto(fun, LINE, on_error="skip", **SMALL)
    assert front.failures == 12 and front.success and front.x[:, 0].min() >= 0.3
    nothing = gpso.pareto(lambda x: np.nan, LINE, **SMALL)
    assert nothing.status == Status.NO_FINITE_VALUE and not len(nothing.fun)


def test_a_checkpoint_resumes_to_the_same_front(tmp_path):
    path, whole = tmp_path / "run.npz", gpso.pareto(line, LINE, **SMALL)
    first = gpso.pareto(line, LINE, checkpoint=path, callback=lambda now: now.nit == 3, **SMALL)
    assert (first.status, first.nit) == (Status.CALLBACK, 3)
    with pytest.raises(ValueError, match="different sense"):
        gpso.pareto(line, LINE, checkpoint=path, maximize=True, **SMALL)
    resumed = gpso.pareto(line, LINE, checkpoint=path, **SMALL)
    assert resumed.nfev == 90 and resumed.fun.tolist() == whole.fun.tolist()


def test_time_limit_progress_and_ctrl_c(capsys):
    front = gpso.pareto(line, LINE, time_limit=0, progress=True, **SMALL)
    assert (front.status, front.nfev) == (Status.TIME_LIMIT, 1)
    assert f"{len(front.fun)} points" in capsys.readouterr().err
    calls = itertools.count()

    def fun(x):
        if next(calls) == 25:
            raise KeyboardInterrupt
        return line(x)

    with pytest.raises(gpso.Interrupted) as caught:
        gpso.pareto(fun, LINE, **SMALL)
    front = pickle.loads(pickle.dumps(caught.value)).result
    assert (front.status, front.nfev, front.success) == (Status.INTERRUPTED, 25, True)


@pytest.mark.slow
def test_starting_points_come_back_exactly_and_labels_as_given():
    space = {"size": gpso.Real(1e-3, 1e3, log=True), "kind": gpso.Choice(["tube", "plate"])}
    x0 = [{"size": 0.1, "kind": "plate"}, {"size": 7.3, "kind": "tube"}]

    def fun(v):
        return [v["size"], -v["size"]] if v in x0 else np.nan

    front = gpso.pareto(fun, space, x0=x0, **SMALL)
    assert front.x["size"].tolist() == [0.1, 7.3] and list(front.x["kind"]) == ["plate", "tube"]


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: x[0], {}, "use minimize"),
        (lambda x: [x[0]] * 6, {}, "2 to 5 objectives"),
        (lambda x: [x[0]] * (2 + (x[0] > 0.5)), {}, "2 objectives at one point and 3"),
        (lambda x: {"a": x[0], "b": x[1]}, {}, "Pass names="),
        (lambda x: None, {}, "`return` missing"),
        (line, {"maximize": [True] * 3}, "gave 2 objectives"),
        (line, {"maximize": [True] * 3, "names": ["a", "b"]}, "have 2 and 3"),
        (line, {"maximize": ["min", "max"]}, "True, False"),
        (line, {"names": "cost"}, "an entry for each"),
        (line, {"points": 0}, "points"),
        (line, {"max_evaluations": 5}, "less than the 10"),
        (line, {"maxfev": 5}, "Use max_evaluations="),
        (line, {"target": 0}, "takes no target"),
        (line, {"patience": 5}, "takes no patience"),
        (line, {"lanes": 2}, "raise population"),
        (line, {"algorithm": gpso.GPSO()}, "takes no algorithm"),
        (line, {"stochastic": True}, "takes no stochastic"),
    ],
)
def test_mistakes_are_named(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gpso.pareto(fun, LINE, **SMALL | options)


@pytest.mark.slow
def test_under_vmap_a_mask_marks_the_front(float32):
    def front_for(limit):
        def fun(n):
            return gpso.Evaluation([n, (n - 3) ** 2], ineq=n - limit)

        options = {"key": 0, "points": 6, "population": 10, "max_evaluations": 90}
        return gpso.pareto(fun, gpso.Integer(0, 5), **options)

    fronts = jax.jit(jax.vmap(front_for))(jnp.array([5.0, 1.0, -1.0]))
    assert fronts.mask.sum(1).tolist() == [4, 2, 0] and fronts.fun.shape == (3, 6, 2)
    assert fronts.fun[0, :4].tolist() == [[0, 9], [1, 4], [2, 1], [3, 0]]
    assert np.isnan(fronts.fun[~fronts.mask]).all()
    assert fronts.status[2] == Status.NO_FEASIBLE_POINT and fronts.closest.x[2] == 0
    assert jax.tree.map(lambda part: part[1], fronts).table()["x"] == [0, 1]
    with pytest.raises(ValueError, match="one front"):
        fronts.table()


@pytest.mark.slow
def test_a_host_function_inside_jit_counts_its_probes():
    calls = []
    options = SMALL | {"max_evaluations": 91}
    del options["key"]

    def fun(x):
        calls.append(x)
        return [*line(x), x[1]]

    front = jax.jit(lambda key: gpso.pareto(fun, LINE, key=key, **options))(jax.random.key(0))
    assert front.fun.shape == (10, 3) and front.nfev == len(calls) == 91


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_points_are_polished_onto_an_equality_within_a_guard(host, precision):
    def fun(x):
        assert not host or x.sum() <= 1.6
        return gpso.Evaluation(x, eq=(x**2).sum() - 1)

    kept = LinearConstraint([[1, 1, 1]], ub=1.6, keep_feasible=True)
    options = {"host": host, "constraints": kept, "maximize": True, "max_evaluations": 8000}
    front = gpso.pareto(fun, [(0, 1)] * 3, key=0, points=30, **options)
    assert len(front.fun) == 30 and front.fun.max(0).min() > 0.95
    np.testing.assert_allclose((front.x**2).sum(1), 1, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_without_branches_in_strict_modes(platform, float32):
    def search(key):
        def fun(v):
            return design(v | {"n": v["n"].astype(float)}, 0.0, 2.0, (1, 1, 1))

        return gpso.pareto(fun, SPACE, key=key, points=20, iterations=7).fun

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        program = jax.export.export(jax.jit(search), platforms=[platform])(jax.random.key(0))
    text = program.mlir_module()
    # The choice of a back end is left in the text: a case on a constant, and one on its result.
    cases = re.findall(r'(%\w+)(?::\d+)? = "stablehlo.case"\((%\w+)', text)
    for (platform_index, constant), (_, index) in zip(cases[::2], cases[1::2], strict=True):
        assert constant.startswith("%c") and index == platform_index
    assert "stablehlo.while" in text and "callback" not in text
