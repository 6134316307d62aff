"""An accelerator gets no branch and no loop of unknown length, and the same results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import ClosedJaxpr, Jaxpr

import gpso_jax as gpso
from gpso_jax.backend import branching


@pytest.fixture(params=["cpu", "accelerator"])
def form(request, monkeypatch):
    if request.param == "accelerator":
        monkeypatch.setattr(branching, "by_back_end", lambda cpu, accelerator: accelerator())


@pytest.mark.core
def test_both_forms_give_what_python_would(form, monkeypatch):
    monkeypatch.setattr(branching, "_LARGE_ROW", 0)

    def halved(x):
        return branching.repeat(lambda x: (x / 2, x / 2 > 1), x, most=4)

    def rooted(x):
        return branching.when(x > 2, lambda: jnp.sqrt(x), -x)

    x = jnp.array([1.0, 6.25, 100.0])
    both = jax.jit(lambda x: branching.mapped(lambda x: (halved(x), rooted(x)), x))(x)
    np.testing.assert_allclose(both, [[0.5, 0.78125, 6.25], [-1, 2.5, 10]])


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
