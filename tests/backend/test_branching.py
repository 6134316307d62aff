"""An accelerator gets no branch and no loop of unknown length, and the same results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import ClosedJaxpr, Jaxpr

import gpso_jax as gpso
from gpso_jax.backend import branching, linear, loops


@pytest.fixture(params=["cpu", "accelerator"])
def form(request, monkeypatch):
    if request.param == "accelerator":
        monkeypatch.setattr(branching, "ACCELERATOR_FORM", True)


@pytest.mark.core
def test_both_forms_give_what_python_would(form, monkeypatch):
    monkeypatch.setattr(branching, "_LARGE_ROW", 0)

    def halved(x):
        return branching.repeat(lambda x: x / 2, lambda x: x > 1, x, most=4)

    def rooted(x):
        return branching.when(x > 2, lambda: jnp.sqrt(x), -x)

    x = jnp.array([1.0, 6.25, 100.0])
    both = jax.jit(lambda x: branching.mapped(lambda x: (halved(x), rooted(x)), x))(x)
    np.testing.assert_allclose(both, [[1, 0.78125, 6.25], [-1, 2.5, 10]])


@pytest.mark.core
def test_a_loop_gives_back_every_kind_of_array(form):
    def step(state):
        word, count, flag, small, large = state
        return (
            word + 1,
            count - 1,
            ~flag,
            2 * small,
            branching.with_row(large, count, large[0] + 1, flag),
        )

    first = (
        jnp.uint32(2**32 - 4),
        jnp.int32(3),
        jnp.bool_(True),
        jnp.ones((2, 3)),
        jnp.zeros((4, 70_000)),
    )
    scanned, counts = jax.jit(lambda: loops.scan(lambda s: (step(s), s[1]), first, 3))()
    looped = jax.jit(lambda: loops.while_loop(lambda s: s[1] > 0, step, first))()
    assert counts.tolist() == [3, 2, 1]
    for word, count, flag, small, large in (scanned, looped):
        assert (word.item(), count.item(), flag.dtype, flag.item()) == (2**32 - 1, 0, bool, False)
        assert small.tolist() == [[8] * 3] * 2
        assert large.sum(1).tolist() == [0, 70_000, 0, 70_000]


@pytest.mark.core
@pytest.mark.parametrize("size", [1, 5, 20])
def test_products_and_factors_agree_with_numpy(form, size):
    rng = np.random.default_rng(size)
    root, b = rng.normal(size=(size, 3)), rng.normal(size=size)
    found = jax.jit(lambda: linear.factorize(linear.dot(root, root.T) + np.eye(size))(b))()
    np.testing.assert_allclose(found, np.linalg.solve(root @ root.T + np.eye(size), b), rtol=1e-10)


def waits(jaxpr):
    """The branches and open loops that a back end other than the CPU is left with."""
    for equation in jaxpr.eqns:
        params, name = equation.params, equation.primitive.name
        if platforms := params.get("branches_platforms"):
            pairs = zip(platforms, params["branches"], strict=True)
            params = {"branches": tuple(branch for names, branch in pairs if names != ("cpu",))}
        elif name in ("cond", "while"):
            yield name
        for inner in jax.tree.leaves(list(params.values())):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from waits(getattr(inner, "jaxpr", inner))


def test_the_walk_finds_what_waits():
    def program(x):
        return jax.jit(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x))(x)

    assert list(waits(jax.make_jaxpr(program)(1.0).jaxpr)) == ["cond"]


def bowl(size, **options):
    return gpso.Problem(lambda x: (x**2).sum(), gpso.Real(-1, 2, shape=size), **options)


def example_3():
    return gpso.suites.example("3")


PLAIN = (gpso.GPSO, gpso.PSO, gpso.PSOT7, gpso.BBPSOGJ, gpso.SHADE, gpso.DE, gpso.CMAES, gpso.ES)
STEPS = {cls.__name__: (example_3, cls(), 1) for cls in PLAIN} | {
    "repaired": (example_3, gpso.Hybrid(gpso.GPSO(), polish=False, repair=1), 1),
    "recommended": (example_3, None, 1),
    "recommended, in lanes": (lambda: bowl(20), None, 4),
    "recommended, large": (lambda: bowl(600, ineq=lambda x: 1 - x[0]), None, 1),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_never_waits_for_the_host(float32, name):
    problem, algorithm, lanes = STEPS[name]
    state = jax.eval_shape(lambda: gpso.init(problem(), algorithm, key=0, lanes=lanes))
    traced = jax.jit(gpso.step).trace(state)
    assert not list(waits(traced.jaxpr.jaxpr))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text and "lapack" not in text


def test_an_exported_sweep_takes_the_form_of_its_back_end(float32):
    def swept(key):
        return gpso.sweep(bowl(7), gpso.GPSO(), key=key, runs=11, iterations=4).fun

    traced = jax.jit(swept).trace(jax.random.key(0))
    all_swarms = "tensor<11x40x7xf32>"
    assert all_swarms in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert all_swarms not in traced.lower(lowering_platforms=("cpu",)).as_text()


@pytest.mark.slow
def test_a_traced_sweep_keeps_the_digits_of_single_runs_on_a_cpu():
    def swept(chunk):
        cases, swarms = [gpso.suites.example(n) for n in ("1", "2*")], [gpso.PSOT7(), gpso.PSOT8()]
        return jax.jit(lambda key: gpso.sweep(cases, swarms, key=key, runs=5, chunk=chunk).fun)(0)

    np.testing.assert_array_equal(swept(None), swept(1))
