"""Work and memory grow linearly, by XLA's own counts, and what cannot fit is refused."""

import functools

import jax
import jax.numpy as jnp
import pytest

import gpso_jax as gpso
from gpso_jax.backend import memory
from gpso_jax.study import chunks, program

GPSO = gpso.GPSO()


def bowl(size, **options):
    return gpso.Problem(lambda x: (x**2).sum(), gpso.Real(-1, 2, shape=size), **options)


def lowered(problem, algorithm=GPSO, **sizes):
    return jax.jit(lambda key: gpso.solve(problem, algorithm, key=key, **sizes)).lower(0)


def needs(program):
    """The bytes that a program holds, and the arithmetic of one pass through each loop."""
    compiled = program.compile()
    use = compiled.memory_analysis()
    return use.temp_size_in_bytes + use.output_size_in_bytes, compiled.cost_analysis()["flops"]


@functools.cache
def gpso_needs(population=100, size=100, iterations=10):
    problem = bowl(size, ineq=lambda x: 1 - x[0])
    return needs(lowered(problem, population=population, iterations=iterations))


@pytest.mark.slow
@pytest.mark.parametrize("grown", ["population", "size"])
def test_ten_times_the_swarm_takes_ten_times_as_much(grown):
    for small, large in zip(gpso_needs(), gpso_needs(**{grown: 1000}), strict=True):
        assert 5 * small < large < 11 * small


def test_iterations_add_only_their_history():
    (short, step), (long, same_step) = gpso_needs(), gpso_needs(iterations=10_000)
    assert long - short < 3 * 8 * 10_000
    assert same_step == pytest.approx(step, rel=0.05)


@pytest.mark.slow
def test_the_recommended_solver_grows_linearly_too():
    def flops(population, size):
        problem = bowl(size, ineq=lambda x: 1 - x[0])
        state = jax.eval_shape(lambda: gpso.init(problem, key=0, population=population))
        held = sum(leaf.size for leaf in jax.tree.leaves(state))
        return held, jax.jit(gpso.step).lower(state).cost_analysis()["flops"]

    base = flops(100, 1000)
    for grown in (flops(1000, 1000), flops(100, 10_000)):
        assert all(large < 11 * small for small, large in zip(base, grown, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("repair", [0, 3])
def test_an_accelerator_s_default_chunk_fits_by_the_compiler_s_figure(monkeypatch, float32, repair):
    monkeypatch.setattr(chunks, "capacity", lambda: 4e8)
    for module in (chunks, program):
        monkeypatch.setattr(module, "is_cpu", lambda mesh: False)
    problem, solver = bowl(100, ineq=jnp.diff), gpso.Hybrid(repair=repair)
    sweep = jax.jit(lambda key: gpso.sweep(problem, solver, key=key, runs=2000, iterations=300).fun)
    assert 4e7 < needs(sweep.lower(0))[0] < 2.2e8


def hungry(x):
    return jnp.sort(jnp.sin(x * jnp.arange(100_000.0)))[500]


@pytest.mark.slow
def test_batch_size_bounds_a_hungry_objective(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 2e8)
    with pytest.raises(MemoryError, match=r"needs about \d.* GB.*batch_size="):
        gpso.minimize(hungry, gpso.Real(0, 1), algorithm=GPSO, key=0, population=1001)
    chunked = gpso.Problem(hungry, gpso.Real(0, 1), batch_size=10)
    assert needs(lowered(chunked, population=1001))[0] < 5e7


@pytest.mark.core
@pytest.mark.parametrize(
    "request_",
    [
        lambda: gpso.solve(bowl(1000), GPSO, key=0, population=10**11),
        lambda: gpso.solve(bowl(1000), key=0, population=10**11),
        lambda: gpso.init(bowl(1000), key=0, population=10**11),
        lambda: gpso.sweep(bowl(1000), GPSO, key=0, population=10**11),
        lambda: gpso.sweep(bowl(2), GPSO, key=0, runs=10**8, iterations=10**6),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(request_):
    with pytest.raises(MemoryError, match=r"needs about [\d,]{9,}\.\d GB of memory"):
        request_()
