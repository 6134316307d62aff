"""Sweeps: what a run depends on, what compiles, and how the results are laid out."""

import dataclasses
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import gpso_jax as gpso
from gpso_jax import Integer, Problem, Real
from gpso_jax.study import running

SIZE = {"population": 12, "iterations": 25}


def rugged(x, shift):
    return ((x - shift) ** 2 + abs(x - shift) % 0.7).sum()


PROBLEM = Problem(rugged, Real(-5, 5, shape=4), ineq=lambda x, shift: 1 - x[0], args=0.5)
THREE = [gpso.BBPSOGJ(), gpso.GPSO(), gpso.SHADE()]


@functools.cache
def reference():
    return gpso.sweep(PROBLEM, THREE, key=7, runs=50, **SIZE)


@pytest.mark.slow
@pytest.mark.core
def test_the_same_key_gives_the_same_results(compilations):
    runs = reference()
    compilations.clear()
    again, other = (gpso.sweep(PROBLEM, THREE, key=k, runs=50, **SIZE) for k in (7, 8))
    assert not compilations
    jax.tree.map(np.testing.assert_array_equal, again, runs)
    assert not np.isin(other.fun, runs.fun).any()
    assert len(np.unique(runs.fun)) == runs.fun.size


@pytest.mark.core
def test_the_fields_agree_with_each_other():
    runs = reference()
    assert runs.algorithms == ("BBPSO+GJ", "GPSO", "SHADE")
    assert runs.history.shape == (1, 3, 50, 25) and runs.x[0].shape == (3, 50, 4)
    np.testing.assert_allclose(runs.fun[0], np.apply_along_axis(rugged, -1, runs.x[0], 0.5))
    np.testing.assert_allclose(runs.violation[0], np.maximum(1 - runs.x[0][..., 0], 0))
    np.testing.assert_array_equal(runs.history[..., -1], runs.fun)
    assert (runs.nfev == 12 * 26).all() and runs.evaluations.tolist() == list(range(24, 313, 12))


@pytest.mark.slow
def test_the_first_ten_of_fifty_runs_equal_a_sweep_of_ten():
    ten = gpso.sweep(PROBLEM, THREE, key=jax.random.key(7), runs=10, **SIZE)
    np.testing.assert_array_equal(ten.history, reference().history[:, :, :10])
    np.testing.assert_array_equal(ten.x[0], reference().x[0][:, :10])


@pytest.mark.slow
@pytest.mark.parametrize("beside", [[], [gpso.PSOT7()]], ids=["alone", "other company"])
def test_results_do_not_depend_on_the_algorithms_beside(beside):
    runs = gpso.sweep(PROBLEM, [gpso.GPSO(), *beside], key=7, runs=50, **SIZE)
    np.testing.assert_array_equal(runs.history[0, 0], reference().history[0, 1])
    np.testing.assert_array_equal(runs.x[0][0], reference().x[0][1])


@pytest.mark.slow
def test_algorithms_that_share_a_draw_round_as_they_do_alone():
    problem, jumping = gpso.suites.function("f3"), gpso.BBPSOGJ(max_velocity=0.1)
    alone, beside = (
        gpso.sweep(problem, rules, key=0, runs=3, iterations=60).history[0, 0]
        for rules in ([jumping], [jumping, gpso.BBPSO()])
    )
    np.testing.assert_array_equal(alone, beside)


def test_a_run_of_a_sweep_is_a_solve_with_the_folded_key():
    for run in (0, 17):
        key = jax.random.fold_in(jax.random.key(7), run)
        alone = gpso.solve(PROBLEM, gpso.GPSO(), key=key, **SIZE)
        np.testing.assert_allclose(alone.history, reference().history[0, 1, run], rtol=1e-8)


def test_problems_of_all_shapes_keep_their_places_and_their_signs():
    line = Real(-5, 5)

    def shifted(x, a):
        return abs(x - a) + a

    problems = {
        "one": Problem(shifted, line, args=1.0),
        "hill": Problem(lambda v: 7 - abs(v["n"] - 4), {"n": Integer(0, 9)}, maximize=True),
        "edge": Problem(lambda x: x, Real(-3, 8), optimum=-3),
        "two": Problem(shifted, line, args=2.0),
    }
    runs = gpso.sweep(problems, gpso.BBPSO(), key=0, runs=3, iterations=60)
    assert runs.problems == tuple(problems) and runs.maximize == (False, True, False, False)
    np.testing.assert_allclose(runs.fun[:, 0].T, [[1, 7, -3, 2]] * 3, atol=1e-6)
    assert runs.x[1]["n"].tolist() == [[4, 4, 4]]
    assert runs.solved().sum((1, 2)).tolist() == [0, 0, 3, 0]


def test_a_grid_of_100_traces_no_more_than_one_setting(compilations):
    traces, counts = [], []
    grid = gpso.grid(gpso.PSO(), c1=np.linspace(0, 2, 10), inertia=np.linspace(0, 0.9, 10))
    results = []
    for algorithms in (list(grid.values())[37], grid):

        def objective(x):
            traces.append(x)
            return abs(x - 1).sum()

        traces.clear(), compilations.clear()
        problem = Problem(objective, Real(-5, 5, shape=3))
        results.append(gpso.sweep(problem, algorithms, key=0, runs=3, **SIZE))
        counts.append((len(traces), len(compilations)))
    assert counts[1] == counts[0] == (1, 1)
    one, hundred = results
    assert hundred.algorithms == tuple(grid) and len(np.unique(hundred.fun[0, :, 0])) > 90
    np.testing.assert_allclose(hundred.history[0, 37], one.history[0, 0], rtol=1e-8)


@pytest.mark.slow
def test_solvers_are_compared_at_equal_evaluations():
    runs = gpso.sweep(PROBLEM, [None, gpso.GPSO()], key=7, runs=5, **SIZE)
    np.testing.assert_array_equal(runs.fun[0, 1], reference().fun[0, 1, :5])
    assert (0.9 * runs.nfev[0, 1] < runs.nfev[0, 0]).all()
    assert (runs.nfev[0, 0] <= runs.nfev[0, 1]).all()
    np.testing.assert_array_equal(runs.history[..., -1], runs.fun)
    np.testing.assert_allclose(runs.fun[0], np.apply_along_axis(rugged, -1, runs.x[0], 0.5))


@pytest.mark.core
def test_a_sweep_stands_inside_jit():
    @jax.jit
    def study(key, shift, pull):
        problem = Problem(rugged, Real(-5, 5, shape=4), ineq=lambda x, _: 1 - x[0], args=shift)
        return gpso.sweep(problem, gpso.GPSO(c1=pull), key=key, runs=5, **SIZE)

    runs = study(jax.random.key(7), 0.5, 2.0)
    np.testing.assert_allclose(runs.history[0, 0], reference().history[0, 1, :5], rtol=1e-8)
    assert "GPSO" in str(runs.summary())


@pytest.mark.slow
@pytest.mark.core
def test_a_sweep_lowers_for_cuda_and_tpu(float32):
    space = {"x": Real(0, 2, shape=2), "n": Integer(0, 3)}
    problem = Problem(lambda v: v["x"].sum(), space, eq=lambda v: v["x"].prod() - v["n"])
    algorithms = [gpso.PSO(), gpso.PSOT7(), gpso.PSOT8(), gpso.BBPSO(), *THREE, None]
    program = jax.jit(lambda seed: gpso.sweep(problem, algorithms, key=seed, runs=5).fun)
    exported = export.export(program, platforms=["cuda", "tpu"])(jnp.int32(0))
    assert exported.out_avals[0].shape == (1, 8, 5)
    assert "f64" not in exported.mlir_module()


def test_equal_names_are_numbered():
    twins = [gpso.BBPSO(), dataclasses.replace(gpso.BBPSO())]
    shapes = jax.eval_shape(lambda: gpso.sweep([PROBLEM, PROBLEM], twins, key=0))
    assert (shapes.problems, shapes.algorithms) == (
        ("problem 1", "problem 2"),
        ("BBPSO", "BBPSO #2"),
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"problems": []}, ValueError, "problems is empty"),
        ({"problems": abs}, TypeError, "Expected a Problem"),
        ({"algorithms": {}}, ValueError, "algorithms is empty"),
        ({"algorithms": [gpso.GPSO]}, TypeError, "instance"),
        ({"runs": 0}, ValueError, "runs"),
        ({"chunk": 0}, ValueError, "chunk"),
        ({"key": "seed"}, TypeError, "key"),
        ({"algorithms": gpso.Hybrid(repair=3), "iterations": 1}, ValueError, "Raise iterations"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        gpso.sweep(**{"problems": PROBLEM, "algorithms": gpso.GPSO(), "key": 0} | options)


def test_threads_on_one_device_change_no_digit(monkeypatch):
    options = {"key": 7, "runs": 7, **SIZE}
    alone = gpso.sweep(PROBLEM, gpso.GPSO(), **options)
    monkeypatch.setattr(running, "_WORTH_THREADS", 0)
    monkeypatch.setattr(running, "usable_cores", lambda: 3)
    with mock.patch.object(running, "_in_threads", wraps=running._in_threads) as in_threads:
        spread = gpso.sweep(PROBLEM, gpso.GPSO(), **options)
    assert in_threads.call_args.args[2] == 3
    np.testing.assert_array_equal(spread.history, alone.history)
    np.testing.assert_array_equal(spread.x[0], alone.x[0])


@pytest.mark.slow
def test_other_names_and_fewer_inequalities_share_a_loop_and_change_no_run():
    cases = [gpso.suites.example(name) for name in ("1", "2*")]
    with mock.patch("gpso_jax.study.sweep.run_jobs", wraps=running.run_jobs) as run_jobs:
        both = gpso.sweep(cases, gpso.GPSO(), key=1, runs=3, **SIZE)
    assert len(run_jobs.call_args.args[0]) == 1 and list(both.x[1]) == ["x1", "y"]
    for index, case in enumerate(cases):
        alone = gpso.sweep(case, gpso.GPSO(), key=1, runs=3, **SIZE)
        np.testing.assert_allclose(both.history[index], alone.history[0], rtol=1e-12)
