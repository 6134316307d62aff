"""Any change in what a run was given is noticed, and nothing else is taken for one."""

import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import json
import logging
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.interpolate
import scipy.sparse
import scipy.spatial
import scipy.stats

import gpso_jax as gpso
from gpso_jax.storage.identity import Identity

pytestmark = pytest.mark.filterwarnings("error")

LINE, FILE = gpso.Real(-5, 5), Path("run.npz")
Metal = enum.Enum("Metal", "iron tin lead")
GRID = np.arange(60.0)


@dataclasses.dataclass(slots=True)
class Slotted:
    value: float


class Plain:
    def __init__(self, value):
        self.value, self.me, self.generator = value, self, np.random.default_rng()

    def read(self):
        return self.value


KINDS = {
    "path": lambda a: Path(f"case{a}"),
    "date": lambda a: datetime.date(2020, 1, a),
    "decimal": decimal.Decimal,
    "fraction": lambda a: fractions.Fraction(1, a),
    "bytes": bytes,
    "range": range,
    "tuple": lambda a: (8,) * a,
    "nesting": lambda a: [[1, 2][:a], [1, 2][a:]],
    "shape": lambda a: np.zeros((a, 2 // a)),
    "long integer": lambda a: 2**70 + a,
    "set": lambda a: {"x", "y", "z", ("t", a)},
    "keys": lambda a: {("t", a): 0, frozenset("abc"): 1},
    "deque": lambda a: collections.deque([a]),
    "records": lambda a: [{"n": n, "v": a * (n == 999)} for n in range(1000)],
    "enum": Metal,
    "slots": Slotted,
    "object": Plain,
    "method": lambda a: Plain(a).read,
    "class": lambda a: (Plain, Slotted)[a - 1],
    "closure": lambda a: lambda: a,
    "code": lambda a: (lambda x: x + 1, lambda x: x - 1)[a - 1],
    "ufunc": lambda a: (np.sin, np.cos)[a - 1],
    "jitted": lambda a: (jnp.tanh, jax.nn.relu)[a - 1],
    "partial": lambda a: functools.partial(pow, a),
    "pattern": lambda a: re.compile("x" * a),
    "logger": lambda a: logging.getLogger(str(a)),
    "masked": lambda a: np.ma.masked_equal([1, 2], a),
    "texts": lambda a: np.array(["x", str(a)], object),
    "frame": lambda a: pd.DataFrame({"v": [1.0], "day": [pd.Timestamp(2020, 1, a)]}),
    "columns": lambda a: pd.DataFrame({f"v{a}": [1.0]}),
    "sparse": lambda a: scipy.sparse.csr_matrix([[float(a)]]),
    "distribution": scipy.stats.norm,
    "spline": lambda a: scipy.interpolate.CubicSpline(GRID, a * GRID),
    "tree": lambda a: scipy.spatial.KDTree(a * GRID[:, None]),
    "schedule": lambda a: optax.linear_schedule(0.9, 0.1 * a, 100),
    "optimizer": lambda a: optax.adam(0.1 * a),
}


def identity(args=(), space=LINE, algorithm=None, fun=max, host=True):
    return Identity(gpso.Problem(fun, space, args=args, host=host), algorithm or gpso.PSO())


def saved(**options):
    return json.loads(json.dumps(identity(**options).header()))


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_any_object_is_compared_in_args_and_among_labels(make):
    places = {
        "args": lambda a: {"args": (make(a),)},
        "labels|bounds": lambda a: {"space": gpso.Choice([make(a), None])},
    }
    for subject, place in places.items():
        header = saved(**place(1))
        identity(**place(1)).check(header, FILE)
        with pytest.raises(ValueError, match=f"different problem's ({subject})"):
            identity(**place(2)).check(header, FILE)


@pytest.mark.slow
def test_another_process_finds_no_difference():
    code = (
        "import json; from tests.storage.test_identity import *\n"
        "print(json.dumps([saved(args=(make(1),)) for make in KINDS.values()]))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    for make, header in zip(KINDS.values(), json.loads(output), strict=True):
        here = identity(args=(make(1),))
        assert here.header()["given"] == header["given"]
        header["identity"] = here.header()["identity"]  # The tests' precision is not the default.
        here.check(header, FILE)


def test_an_optimizer_or_a_schedule_in_the_algorithm_is_compared():
    strategy = pytest.importorskip("evosax.algorithms").Open_ES
    for make in (
        lambda a: gpso.from_evosax(strategy, optimizer=optax.adam(0.1 * a)),
        lambda a: gpso.from_evosax(strategy, **({"std_init": 1.0} if a == 1 else {})),
        lambda a: gpso.Hybrid(gpso.PSO(inertia=KINDS["schedule"](a))),
    ):
        header = saved(algorithm=make(1))
        identity(algorithm=make(1)).check(header, FILE)
        with pytest.raises(ValueError, match="different algorithm"):
            identity(algorithm=make(2)).check(header, FILE)


def test_the_polish_is_left_to_the_budget():
    header = saved(algorithm=gpso.Hybrid(polish=False))
    identity(algorithm=gpso.Hybrid()).check(header, FILE)
    with pytest.raises(ValueError, match="restarts"):
        identity(algorithm=gpso.Hybrid(restarts=False)).check(header, FILE)


@pytest.mark.parametrize("make", [threading.Lock, ThreadPoolExecutor, threading.Event])
def test_what_cannot_be_compared_is_named(make):
    header = saved(args=({"handle": make()},))
    with pytest.warns(UserWarning, match=r"cannot tell whether args\[0\]\['handle'\] changed"):
        identity(args=({"handle": make()},)).check(header, FILE)


def test_other_operations_in_a_traced_function_are_warned_of():
    header = saved(fun=jnp.sin, host=False)
    with pytest.warns(UserWarning, match="other operations"):
        identity(fun=jnp.cos, host=False).check(header, FILE)
