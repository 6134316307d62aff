"""A compiled program is reused for as long as the functions compute the same, and no longer."""

import dataclasses
import functools
import os
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gpso_jax as gpso
from gpso_jax import Problem, Real
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.problem import for_solver

LINE, PSO = Real(-5, 5), gpso.PSO()
SETTINGS = {"a": 1.0}
CENTRE = 1.0


class Model:
    shared = 1.0

    def __init__(self):
        self.a, self.log = 1.0, []

    def __call__(self, x):
        return x - self.a

    def by_class(self, x):
        return x - self.shared

    @property
    def by_global(self):
        return CENTRE


@dataclasses.dataclass(slots=True)
class Slotted:
    a: float = 1.0


def by_attribute(x, holder):
    return x - holder.a


def by_helper(x):
    return sum(x - centre() for _ in range(1))


def centre():
    return CENTRE


def in_args(holder):
    return {"fun": by_attribute, "args": holder}, functools.partial(setattr, holder, "a")


def locked(patch):
    holder = Model()
    holder.lock = threading.Lock()
    return in_args(holder)


def of_a_model(function):
    def case(patch):
        model = Model()
        return {"fun": function(model)}, functools.partial(setattr, model, "a")

    return case


def closure(patch):
    a = 1.0

    def change(value):
        nonlocal a
        a = value

    return {"fun": lambda x: x - a}, change


def in_place(holder, read, index):
    return {"fun": lambda x: x - read(holder)}, functools.partial(holder.__setitem__, index)


def of_a_global(**options):
    return lambda patch: (options, functools.partial(patch.setitem, globals(), "CENTRE"))


def dict_in_args(patch):
    holder = {"a": 1.0}
    options = {"fun": lambda x, h: x - h["a"], "args": holder}
    return options, functools.partial(holder.__setitem__, "a")


def environment(patch):
    patch.setenv("CENTRE", "1")
    options = {"fun": lambda x: x - float(os.environ["CENTRE"])}
    return options, lambda value: patch.setenv("CENTRE", str(value))


def module_named_like_pythons(patch):
    module = types.ModuleType("wave")
    exec("a = 1.0\ndef cost(x): return x - a", vars(module))
    return {"fun": module.cost}, functools.partial(setattr, module, "a")


def in_a_constraint(patch):
    holder = Model()
    constraint = {"type": "eq", "fun": by_attribute, "args": [holder]}
    return {"fun": abs, "constraints": constraint}, functools.partial(setattr, holder, "a")


WAYS = {
    "object": lambda patch: in_args(Model()),
    "namespace": lambda patch: in_args(types.SimpleNamespace(a=1.0)),
    "slots": lambda patch: in_args(Slotted()),
    "module": lambda patch: in_args(type(os)("settings")),
    "object with a lock": locked,
    "callable": of_a_model(lambda model: model),
    "bound method": of_a_model(lambda model: model.__call__),
    "partial": of_a_model(lambda model: functools.partial(by_attribute, holder=model)),
    "default": of_a_model(lambda model: lambda x, m=model: x - m.a),
    "class": lambda patch: (
        {"fun": Model().by_class},
        functools.partial(patch.setattr, Model, "shared"),
    ),
    "cell": closure,
    "global": of_a_global(fun=by_helper),
    "property": of_a_global(fun=lambda x, m: x - m.by_global, args=Model()),
    "global dict": lambda patch: (
        {"fun": lambda x: x - SETTINGS["a"]},
        functools.partial(patch.setitem, SETTINGS, "a"),
    ),
    "array": lambda patch: in_place(np.ones(5000), lambda a: jnp.asarray(a)[2500], 2500),
    "frame": lambda patch: in_place(pd.DataFrame({"a": [1.0]}), lambda f: f["a"].iloc[0], "a"),
    "dict in args": dict_in_args,
    "environment": environment,
    "module named wave": module_named_like_pythons,
    "constraint": in_a_constraint,
}
compiled = jax.jit(evaluate_traced)


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_a_change_is_seen_wherever_it_is_made(float32, way, monkeypatch):
    options, change = way(monkeypatch)
    problem = Problem(space=LINE, **options)
    for a in (1.0, 3.0, 1.0):
        change(a)
        answer = compiled(for_solver(problem), np.zeros((1, 1)))
        assert answer.value.sum() + answer.eq.sum() == -a


def test_an_array_that_is_changed_in_place_while_other_programs_hold_it(precision):
    centre = np.ones(3)

    def cost(x, data):
        return (
            jax.lax.scan(lambda total, _: (total + centre.T @ (x * centre), 0), 0.0, length=1)[0]
            + data[0]
        )

    held = jax.make_jaxpr(lambda: jnp.asarray(centre))()
    problem = Problem(cost, LINE, args=centre)
    for value in (1, 3, 1):
        centre[:] = value
        assert compiled(for_solver(problem), np.ones((1, 1))).value == 3 * value**2 + value
    assert held.consts


def bowl(x, holder, shift):
    holder.log.append("traced")
    return (x - holder.a - shift) ** 2


@pytest.mark.slow
@pytest.mark.core
def test_every_driver_follows_a_change_and_compiles_for_nothing_else(compilations):
    model = Model()

    def optima(shift):
        problem = Problem(bowl, LINE, args=(model, shift))
        state = gpso.init(problem, PSO, key=0)
        for _ in range(60):
            state = gpso.step(state)
        runs = gpso.sweep(problem, PSO, key=0, runs=1)
        return [gpso.solve(problem, PSO, key=0).x, state.result().x, runs.x[0][0, 0]]

    np.testing.assert_allclose(optima(0.0), 1, atol=0.01)
    model.a = 3
    np.testing.assert_allclose(optima(0.0), 3, atol=0.01)
    compilations.clear()
    np.testing.assert_allclose(optima(-1.0), 2, atol=0.01)
    model.results = [np.arange(3)]  # In reach, but of no effect.
    np.testing.assert_allclose(optima(1.0), 4, atol=0.01)
    assert not compilations
