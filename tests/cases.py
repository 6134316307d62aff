"""Small problems with known answers, in a few families that each compile once.

Every point that is evaluated lands in `EVALUATED`, with its objective and constraints.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from gpso_jax import Choice, Integer, Real

EVALUATED = []


def recorded(points, value, ineq=None, eq=None):
    answer = gpso.Evaluation(value, ineq, eq)
    jax.debug.callback(lambda *both: EVALUATED.append(jax.device_get(both)), points, answer)
    return answer


def evaluated():
    """All that was evaluated since the last call, joined: the points and their `Evaluation`."""
    jax.effects_barrier()
    batches, EVALUATED[:] = EVALUATED[:], []
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches) if batches else None


def free(v, case, k):
    x, y = v["x"], v["y"]
    values = [
        k + 0 * x,
        jnp.where(x >= 0, (x - 1) ** 2, k),
        x + y,
        (x - k) ** 2 + (y - 1) ** 2,
        (x * k - 0.3) ** 2 + (y / k - 0.7) ** 2,
        jnp.floor(abs(x)) + jnp.floor(abs(y)),
    ]
    return recorded(v, jnp.stack(values)[case])


def bounded(v, case, a, b):
    x = v["x"]
    pairs = [(x, 1 - jnp.sqrt(x)), (a * x, b - x), ((x - a) ** 2, x - b)]
    return recorded(v, *jnp.array(pairs)[case])


def on_a_line(v, sign):
    return recorded(v, v["x"] ** 2 + v["y"] ** 2, eq=sign * (v["x"] + v["y"] - 1))


def mixed(v, case, top):
    """To be maximised. It returns float32, whatever the precision of the search."""
    x, n, s = v["x"], v["n"].astype(float), v["s"]
    losses = [(x - 0.3) ** 2 + (n - 2.6) ** 2 + (s - 0.5) ** 2, (4 * n - 7) ** 2, (x - 1) ** 2]
    return recorded(v, (top - jnp.stack(losses)[case]).astype("float32"))


def knapsack(v, most):
    """To be maximised. It returns integers."""
    return recorded(v, v["a"] + 2 * v["b"] + 3 * v["c"], v["a"] + v["b"] + v["c"] - most)


class Case(NamedTuple):
    function: Any
    space: dict
    args: tuple
    x: dict | None
    """The optimum, without the variables that do not matter; None if no value is finite."""
    feasible: bool = True

    @property
    def maximize(self):
        return self.function in (mixed, knapsack)

    def problem(self):
        return gpso.Problem(
            self.function, self.space, args=self.args, vectorized=True, maximize=self.maximize
        )


def plane(x=(-5, 5), y=(-5, 5)):
    return {"x": Real(*x), "y": Real(*y)}


def line(low, high):
    return {"x": Real(low, high)}


def three(x, n):
    return {"x": Real(*x), "n": Integer(*n), "s": Choice([0.1, 0.47, 2.2])}


BITS = dict.fromkeys("abc", gpso.Binary())
CASES = {
    "infinite everywhere": Case(free, plane(), (0, np.inf), None, False),
    "NaN everywhere": Case(free, plane(), (0, np.nan), None, False),
    "NaN region": Case(free, plane(), (1, np.nan), {"x": 1}),
    "region of minus infinity": Case(free, plane(), (1, -np.inf), {"x": 1}),
    "corner": Case(free, plane((0.001, 0.5), (5, 30)), (2, 0.0), {"x": 0.001, "y": 5}),
    "one fixed": Case(free, plane((2, 2)), (3, 0.0), {"x": 2, "y": 1}),
    "both fixed": Case(free, plane((2, 2), (3, 3)), (3, 0.0), {"x": 2, "y": 3}),
    "unlike scales": Case(free, plane((0, 1e-9), (0, 1e9)), (4, 1e9), {"x": 3e-10, "y": 7e8}),
    "vast box": Case(free, plane((-1.6e38, 1.6e38), (0, 0)), (2, 0.0), {"x": -1.6e38}),
    "ties": Case(free, plane(), (5, 0.0), {}),
    "NaN constraint": Case(bounded, line(-1, 4), (0, 0.0, 0.0), {"x": 1}),
    "infeasible": Case(bounded, line(0, 1), (1, 1.0, 2.0), {"x": 1}, False),
    "tiny objective": Case(bounded, line(0, 2), (1, 1e-12, 1.0), {"x": 1}),
    "plain objective": Case(bounded, line(0, 2), (1, 1.0, 1.0), {"x": 1}),
    "huge objective": Case(bounded, line(0, 2), (1, 1e12, 1.0), {"x": 1}),
    "extra data": Case(bounded, line(-5, 5), (2, 3.0, 2.0), {"x": 2}),
    "equality": Case(on_a_line, plane((-2, 2), (-2, 2)), (1.0,), {"x": 0.5, "y": 0.5}),
    "negated equality": Case(on_a_line, plane((-2, 2), (-2, 2)), (-1.0,), {"x": 0.5, "y": 0.5}),
    "mixed": Case(mixed, three((0, 1), (0, 5)), (0, 0.0), {"x": 0.3, "n": 3, "s": 0.47}),
    "integers": Case(mixed, three((0, 0), (-20, 20)), (1, 0.0), {"n": 2}),
    "binary limit": Case(knapsack, BITS, (2,), {"a": 0, "b": 1, "c": 1}),
    "fractional bounds": Case(knapsack, BITS | {"c": Integer(0.5, 3.5)}, (9,), {"c": 3}),
}

ALGORITHMS = {"GPSO": gpso.GPSO(), "recommended": None}


def solve(case, algorithm, **options):
    """`gpso.solve` with every rule present, so that tests of the rules share the compiled loop."""
    problem = (CASES[case] if isinstance(case, str) else case).problem()
    never = {"target": np.inf if problem.maximize else -np.inf, "patience": 10**9}
    evaluated()
    return gpso.solve(problem, algorithm, **{"key": 0, "iterations": 100} | never | options)


def assert_in_space(space, points):
    for name, variable in space.items():
        values = np.asarray(points[name])
        if isinstance(variable, Choice):
            assert np.isin(values, np.array(variable.values, values.dtype)).all()
        else:
            assert values.dtype.kind == ("i" if isinstance(variable, Integer) else "f")
            wide = values.astype(float)
            assert ((variable.low <= wide) & (wide <= variable.high)).all(), name


def assert_best_of(result, points, answer, maximize=False):
    """The result is an evaluated point with its own value, and no feasible one was better."""
    value = answer.value.astype(result.fun.dtype)
    rows = [np.zeros((len(value), 1), value.dtype)]
    rows += [] if answer.ineq is None else [answer.ineq.reshape(len(value), -1)]
    rows += [] if answer.eq is None else [abs(answer.eq).reshape(len(value), -1)]
    violation = np.nan_to_num(np.hstack(rows), nan=np.inf, posinf=np.inf).max(1)
    feasible = np.isfinite(value) & (violation <= (1e-4 if value.itemsize == 4 else 1e-6))
    same = np.all([points[name] == np.asarray(x) for name, x in result.x.items()], axis=0)
    assert result.nfev == len(value)
    assert (same & np.isclose(value, result.fun, 0, 0, equal_nan=True)).any()
    assert result.violation in violation[same]
    assert result.feasible == result.success == feasible.any()
    if feasible.any():
        assert result.fun == (max if maximize else min)(value[feasible])
        assert feasible[same].any()
