"""A loop of the user's own makes the same run as `solve`."""

import pickle

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Evaluation

SPACE = {"x": gpso.Real(-5, 5), "n": gpso.Integer(0, 9)}
OPTIONS = {"key": 3, "population": 10, "iterations": 30}


def simulate(v):
    return Evaluation((v["x"] - 1) ** 2 + abs(v["n"] - 6.2), ineq=v["x"] + 0.5)


PROBLEM = gpso.Problem(simulate, SPACE)


def assert_same(result, other):
    assert (result.nfev, result.nit, result.x["n"]) == (other.nfev, other.nit, other.x["n"])
    assert result.fun == pytest.approx(other.fun, rel=1e-5)


@pytest.mark.slow
def test_ask_tell_and_step_make_the_run_that_solve_makes(precision, compilations):
    told = gpso.init(SPACE, gpso.GPSO(), **OPTIONS)
    stepped = gpso.init(PROBLEM, gpso.GPSO(), **OPTIONS)
    for iteration in range(31):
        if iteration == 2:
            compilations.clear()
        told, stepped = gpso.tell(told, simulate(gpso.ask(told))), gpso.step(stepped)
    assert not compilations
    solved = gpso.solve(PROBLEM, gpso.GPSO(), **OPTIONS)
    assert_same(told.result(), solved)
    assert_same(stepped.result(), solved)


@pytest.mark.parametrize(
    "algorithm",
    [pytest.param(gpso.GPSO(), marks=pytest.mark.core), None],
    ids=["GPSO", "recommended"],
)
def test_ask_and_tell_inside_scan_and_vmap(algorithm):
    def once(state, _):
        state = gpso.tell(state, simulate(gpso.ask(state)))
        return state, state.result().fun

    @jax.jit
    @jax.vmap
    def search(key):
        state = gpso.init(SPACE, algorithm, key=key, iterations=80, constraint_counts=(1, 0))
        state, values = jax.lax.scan(once, state, length=81)
        return state.result(), values

    results, values = search(jax.random.split(jax.random.key(0), 2))
    assert results.x["n"].tolist() == [6, 6] and results.nit.tolist() == [80, 80]
    np.testing.assert_allclose(results.x["x"], -0.5, atol=1e-2)
    np.testing.assert_array_equal(values[:, -1], results.fun)


@pytest.mark.core
def test_the_functions_are_pure_and_a_state_can_be_pickled():
    state = gpso.init(SPACE, gpso.GPSO(), **OPTIONS)
    assert not state.result().success and state.result().nfev == 0
    first = gpso.ask(state)
    after = gpso.tell(state, simulate(first))
    jax.tree.map(np.testing.assert_array_equal, gpso.ask(state), first)
    copy = pickle.loads(pickle.dumps(after))
    jax.tree.map(np.testing.assert_array_equal, gpso.ask(copy), gpso.ask(after))


def test_labels_lists_failures_and_maximising():
    space = {"kind": gpso.Choice(["a", "bbb", "cc"])}
    state = gpso.init(space, gpso.BBPSO(), key=0, maximize=True, x0={"kind": "cc"})
    kinds = gpso.ask(state)["kind"]
    assert kinds[0] == "cc" and set(kinds) == {"a", "bbb", "cc"}
    result = gpso.tell(state, [np.nan if kind == "bbb" else len(kind) for kind in kinds]).result()
    assert (result.x, result.fun) == ({"kind": "cc"}, 2)


def test_misuse_is_explained():
    state = gpso.init(SPACE, gpso.GPSO(), **OPTIONS)
    with pytest.raises(ValueError, match=r"expected shape \(10,\), got \(9,\)"):
        gpso.tell(state, np.zeros(9))
    with pytest.raises(TypeError, match="Use ask and tell"):
        gpso.step(state)
    with pytest.raises(ValueError, match="constraint_counts"):
        jax.jit(lambda state: gpso.tell(state, simulate(gpso.ask(state))))(state)
    with pytest.raises(ValueError, match=r"expected \(1, 0\) .* got \(0, 0\)"):
        gpso.tell(gpso.tell(state, simulate(gpso.ask(state))), np.zeros(10))
    with pytest.raises(TypeError, match="already built"):
        gpso.init(PROBLEM, key=0, maximize=True)
    repairing = gpso.init(PROBLEM, gpso.Hybrid(polish=False, repair=2), **OPTIONS)
    with pytest.raises(ValueError, match="needs step or solve"):
        gpso.tell(repairing, simulate(gpso.ask(repairing)))


def test_a_budget_is_refused_with_the_call_that_takes_one():
    with pytest.raises(TypeError, match="use solve with host=True"):
        gpso.init(gpso.Real(0, 1), key=0, max_evaluations=80)


def test_a_result_prints_variables_as_written_and_has_constraints_by_sorted_key():
    space = {"z": gpso.Real(1, 1), "a": gpso.Real(2, 2)}
    state = gpso.init(space, gpso.PSO(), key=0, population=2)
    limits = {"stress": np.full(2, -1.0), "buckling": np.full(2, -2.0)}
    result = gpso.tell(state, gpso.Evaluation(np.zeros(2), limits)).result()
    assert "{'z': 1.0, 'a': 2.0}" in repr(result) and result.ineq.tolist() == [-2, -1]
