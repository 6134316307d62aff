"""`solve` as a JAX citizen: under `jit`, `vmap` and `export`, and in the strict modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import gpso_jax as gpso
from gpso_jax import Real, Status

PSO = gpso.PSO()


def bowl(x, a):
    return (x - a) ** 2


def ceiling(x, a):
    return x - 2


def solve(a, algorithm=PSO, low=-5.0, high=5.0, **options):
    problem = gpso.Problem(bowl, Real(low, high), ineq=ceiling, args=a)
    return gpso.solve(problem, algorithm, **{"key": 0, "iterations": 60} | options)


@pytest.mark.slow
def test_jit_and_vmap_match_separate_solves(precision):
    data = np.linspace(-4, 4, 8, dtype=precision)
    batch, one = jax.vmap(solve)(data), jax.jit(solve)(data[3])
    for index, a in enumerate(data):
        alone = solve(a)
        assert batch.x[index] == pytest.approx(float(alone.x), abs=2e-3)
        assert alone.x == pytest.approx(min(a, 2), abs=2e-3)
        # Rounding may differ between the programs, and takes some steps to grow.
        np.testing.assert_allclose(batch.history[index, :5], alone.history[:5], 1e-3, 1e-6)
    assert (one.nfev, one.nit, one.status) == (alone.nfev, alone.nit, alone.status)
    assert one.x == pytest.approx(data[3], abs=2e-3) and one.history.shape == (60,)
    assert batch.success.all() and list(batch.message) == [alone.message] * 8
    assert "status: [1, 1, 1" in repr(batch)


@pytest.mark.slow
def test_the_recommended_solver_under_jit_and_vmap(precision):
    data = np.linspace(-4, 4, 8, dtype=precision)
    batch = jax.jit(jax.vmap(lambda a: solve(a, None)))(data)
    assert batch.feasible.all()
    np.testing.assert_allclose(batch.x, np.minimum(data, 2), atol=1e-3)
    np.testing.assert_allclose(batch.fun, bowl(batch.x, data), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.core
def test_everything_numeric_can_be_mapped_and_each_run_stops_on_its_own():
    def run(seed, high, inertia, x0, target, patience):
        options = {"key": seed, "x0": x0, "target": target, "patience": patience}
        return solve(1.0, gpso.PSO(inertia=inertia), high=high, max_evaluations=2000, **options)

    rows = [(0, 5.0, 0.7, 0.0, 1e-7, 99), (1, 0.5, 0.6, 0.5, 0.0, 3), (2, 4.0, 0.5, 3.0, -1.0, 99)]
    batch = jax.jit(jax.vmap(run))(*map(np.array, zip(*rows, strict=True)))
    assert batch.status.tolist() == [Status.TARGET, Status.PATIENCE, Status.MAX_EVALUATIONS]
    for index, row in enumerate(rows):
        alone = run(*row)
        assert (batch.nit[index], batch.nfev[index]) == (alone.nit, alone.nfev)
        padded = np.pad(alone.history, (0, 49 - alone.nit), "edge")
        np.testing.assert_allclose(batch.history[index], padded, rtol=1e-4, atol=1e-12)


@pytest.mark.core
def test_solve_on_constants_inside_jit():
    assert jax.jit(lambda: solve(1.0).x)() == pytest.approx(1, abs=1e-3)


@pytest.mark.core
@pytest.mark.parametrize(
    "option", [{"time_limit": 1}, {"callback": print}, {"progress": True}, {"checkpoint": "run"}]
)
def test_what_needs_python_says_so_inside_jit(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}= needs Python"):
        jax.jit(lambda: solve(1.0, **option))()


def test_a_traced_size_is_explained():
    with pytest.raises(TypeError, match="iterations sets the size"):
        jax.jit(lambda count: solve(1.0, iterations=count))(5)


@pytest.mark.slow
def test_bad_traced_bounds_never_succeed():
    def run(low, high):
        space = {"x": Real(low, high), "scale": Real(low, high, log=True), "free": Real(0, 1)}
        return gpso.minimize(lambda v: v["free"], space, algorithm=PSO, key=0, iterations=3)

    bounds = np.array([(1, 2), (2, 1), (np.nan, 1), (1, np.inf), (0, 1)])
    batch = jax.vmap(run)(*bounds.T)
    assert batch.success.tolist() == [True, False, False, False, False]
    assert (batch.status[1:] == Status.NO_FINITE_VALUE).all()


@pytest.mark.core
def test_a_first_solve_compiles_its_start_and_its_loop_once(compilations):
    gpso.minimize(lambda x: (x**2).sum(), Real(0, 1, shape=11), algorithm=gpso.GPSO(), key=0)
    assert len(compilations) == 2


@pytest.mark.slow
def test_strict_promotion(precision):
    space = {"x": Real(1, 3, 2, log=True), "n": gpso.Integer(0, 3), "c": gpso.Choice([1.5, 2.5])}
    problem = gpso.Problem(
        lambda v: v["x"].sum() + v["c"], space, ineq=lambda v: 2 - v["n"], eq=lambda v: v["c"] - 2.5
    )
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        options = {"key": 0, "target": 4.501, "patience": 50}
        results = [gpso.solve(problem, gpso.GPSO(), **options)]
        results += [jax.jit(lambda p: gpso.solve(p, gpso.GPSO(), **options))(problem)]
    assert [result.status for result in results] == [Status.TARGET] * 2


def test_batch_size_changes_nothing_but_the_batches():
    sizes = []

    def rows(x):
        sizes.append(len(x))
        return gpso.Evaluation(abs(x - 1).sum(1), x[:, 0] - 0.5)

    whole, parts = (
        gpso.minimize(
            rows,
            [(-3, 3)] * 2,
            vectorized=True,
            batch_size=size,
            algorithm=PSO,
            key=0,
            iterations=9,
        )
        for size in (None, 7)
    )
    assert list(dict.fromkeys(sizes)) == [40, 7, 5]  # Each call traces the function again.
    np.testing.assert_allclose(whole.history, parts.history, rtol=1e-9)


@pytest.mark.core
@pytest.mark.parametrize("algorithm", [PSO, None], ids=["PSO", "recommended"])
def test_solve_lowers_for_accelerators(float32, algorithm):
    program = jax.jit(lambda a: solve(a, algorithm, patience=20).x)
    exported = export.export(program, platforms=["cuda", "tpu"])(jnp.float32(1))
    assert exported.platforms == ("cuda", "tpu")
    assert "stablehlo.while" in exported.mlir_module()
