"""A result says what the user's own functions give at `x`, called plainly in 64 bits."""

import dataclasses
import functools
import types

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpso_jax as gpso
from tests.run.test_properties import seeded, seeds

TOLERANCE = 0.01

variables = st.one_of(
    st.builds(gpso.Real, st.integers(-9, 0), st.floats(0.5, 9), st.sampled_from([(), 2])),
    st.builds(gpso.Real, st.floats(1e-6, 0.5), st.floats(1, 99), log=st.just(True)),
    st.builds(gpso.Integer, st.integers(-9, 50_000), st.integers(50_000, 10**6)),
    st.just(gpso.Binary(2)),
    st.builds(gpso.Choice, st.lists(st.integers(-(10**5), 10**5), min_size=1, max_size=3)),
    st.builds(gpso.Choice, st.lists(st.floats(0.01, 9), min_size=1, max_size=3)),
)


def dicts_of(children):
    names = st.permutations("abc")
    return st.builds(lambda k, v: dict(zip(k, v, strict=False)), names, lists_of(children))


def lists_of(children):
    return st.lists(children, min_size=2, max_size=3)


spaces = dicts_of(variables | dicts_of(variables) | lists_of(variables))


@dataclasses.dataclass
class Record:
    z: float
    a: int


HOLDERS = {
    "dict": lambda z, a: {"z": z, "a": a},
    "list": lambda z, a: [z, a],
    "NumPy": lambda z, a: {"z": np.array(z), "a": np.int64(a)},
    "namespace": lambda z, a: types.SimpleNamespace(z=z, a=a),
    "dataclass": Record,
}


def as_written(tree):
    if isinstance(tree, dict | list):
        parts = tree.values() if isinstance(tree, dict) else tree
        return [number for part in parts for number in as_written(part)]
    return list(tree) if np.ndim(tree) else [tree]


def terms(point, holder):
    z, a = as_written(
        vars(holder) if isinstance(holder, Record | types.SimpleNamespace) else holder
    )
    return z, [(place + 1) * (a + x) ** 2 for place, x in enumerate(as_written(point))]


def cost(point, holder):
    z, squares = terms(point, holder)
    return z * sum(squares)


def limits(point, holder, shift):
    z, squares = terms(point, holder)
    return [squares[0] / (1 + sum(squares)) - shift, -z]


def balance(point, holder):
    _, squares = terms(point, holder)
    return 0.015 * squares[-1] / (1 + sum(squares))


def plain(tree):
    if isinstance(tree, dict):
        return {name: plain(part) for name, part in tree.items()}
    return list(map(plain, tree)) if isinstance(tree, list) else np.asarray(tree).tolist()


@pytest.mark.parametrize("host", [pytest.param(False, marks=pytest.mark.slow), True])
@seeded(6)
@given(spaces, st.sampled_from(list(HOLDERS)), st.booleans(), seeds)
def test_fun_violation_and_feasible_are_the_users_own(float32, host, space, kind, maximize, seed):
    generator = np.random.default_rng(seed)
    first, shift, a = (
        1 + generator.random(),
        generator.random(),
        int(generator.integers(99, 60_000)),
    )
    holder, ineq = HOLDERS[kind](first, a), functools.partial(limits, shift=shift)
    options = {"maximize": maximize, "host": host, "tolerance": TOLERANCE}
    problem = gpso.Problem(cost, space, ineq=ineq, eq=balance, args=(holder,), **options)
    for z in (first, -first):  # The second is written into the object that was given.
        if isinstance(holder, dict | list):
            holder["z" if isinstance(holder, dict) else 0] = z
        else:
            holder.z = z
        result = gpso.solve(problem, gpso.BBPSO(), key=seed, population=8, iterations=5)
        x, rtol = plain(result.x), 1e-12 if host else 1e-5
        assert jax.tree.structure(result.x) == problem.space.structure and list(x) == list(space)
        violation = max(*limits(x, [z, a], shift), abs(balance(x, [z, a])))
        assert result.fun == pytest.approx(cost(x, [z, a]), rel=rtol)
        assert result.violation == pytest.approx(violation, rel=rtol, abs=rtol)
        on_the_edge = violation == pytest.approx(TOLERANCE, rel=rtol)  # There rounding decides.
        assert result.feasible == (violation <= TOLERANCE) or on_the_edge
