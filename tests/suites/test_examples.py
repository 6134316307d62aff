"""Each constrained problem at its optimum, which is worked out here from its active constraints."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from gpso_jax import suites


def reactor(output=10.0, slack=0.0):
    def feed(volume):
        return output / (0.9 * (1 - np.exp(-volume / 2)))

    volume = minimize_scalar(lambda v: 7 * v + 5 * feed(v), bracket=(2, 3, 9)).x
    flows = {"x": feed(volume) - slack, "x1": feed(volume), "x2": 0.0}
    return {"v1": volume, "v2": 0.0, "y1": 1, "y2": 0} | flows


def plant():
    # With one unit per stage the cycles are at their least, and the time limit ties B2 to B1.
    def point(first):
        batch = np.array([first, 20000 * 16 / (6000 - 40000 * 20 / first)])
        volume = batch @ [[2, 3, 4], [4, 6, 3]]
        return {"N": np.ones(3, int), "V": volume, "T": np.array([20.0, 16.0]), "B": batch}

    def cost(first):
        return np.sum(point(first)["V"] ** 0.6)

    return point(minimize_scalar(cost, bounds=(140, 700)).x)


X2 = brentq(lambda x: 1 - x - np.log(x / 2), 1, 1.4)
X9 = brentq(lambda x: x - 2 * np.exp(-x) + 1e-4, 0.5, 1.4)
X12 = minimize_scalar(lambda x: (x - 1) ** 22 + (np.sqrt(3.86 - x**2) - 3) ** 2, bounds=(0, 0.2)).x
X13 = (25 - 9.300961 - 0.0047026 * 78 * 27) / (0.0012547 * 78 + 0.0019085 * 27)
OPTIMA = {
    "1": ({"x": 0.5, "y": 1}, 2, 0),
    "2": ({"x1": X2, "x2": X2 - 1, "y": 1}, 1, 1),
    "2*": ({"x1": X2, "y": 1}, 1, 0),
    "3": (reactor() | {"z1": 10.0, "z2": 0.0}, 4, 6),
    "3*": ({"v1": reactor()["v1"], "v2": 0.0, "y1": 1}, 4, 0),
    "4": ({"x1": 27.0, "x2": 30.0, "x3": 27.0, "y1": 78, "y2": 40}, 3, 0),
    "RC08": ({"x": 0.5, "y": 1}, 2, 0),
    "RC09": ({"x1": X9, "x2": X9, "y": 0}, 1, 1),
    "RC10": ({"x1": 0.2 + np.log(2.1), "x2": -2.1, "y": 1}, 3, 0),
    "RC11": (reactor(10 - 1e-4, slack=1e-4), 4, 4),
    "RC12": ({"x": np.sqrt([X12**2, 1.64, 3.86 - X12**2]), "y": np.array([1, 0, 0, 1])}, 9, 0),
    "RC13": ({"x1": X13, "x2": 27.0, "x3": 45.0, "y1": 78, "y2": 33}, 3, 0),
    "RC14": (plant(), 10, 0),
}


@pytest.mark.parametrize("name", suites.EXAMPLES + suites.CEC2020)
def test_optimum(name):
    cec = name in suites.CEC2020
    problem = suites.cec2020(name) if cec else suites.example(name)
    point, inequalities, equalities = OPTIMA[name]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        value, ineq, eq = jax.device_get(jax.jit(problem.evaluate)(point))
    assert value == pytest.approx(problem.optimum, rel=3e-8 if cec else 1e-11)
    assert (len(ineq), len(eq), problem.maximize) == (inequalities, equalities, name == "4")
    assert (ineq <= 1e-11).all() and (abs(eq) <= 1e-4 * cec + 1e-11).all()
    assert tuple(problem.tolerance) == ((0, 1e-4) if cec else (1e-6, 1e-6))
    vector = np.hstack(jax.tree.leaves(point))
    assert ((problem.space.lower <= vector) & (vector <= problem.space.upper)).all()


def test_the_other_reactor_is_the_local_optimum():
    evaluate = jax.jit(suites.example("3*").evaluate)
    found = minimize_scalar(lambda v: float(evaluate({"v1": 0.0, "v2": v, "y1": 0})[0]), (2, 4, 9))
    assert found.fun == pytest.approx(107.376392, abs=1e-6)


def test_published_tables_are_whole():
    for number, count in ((1, 40), (3, 20)):
        table = suites.published(number)
        assert len({(row["problem"], row["algorithm"]) for row in table}) == count
        assert all(row["min"] <= row["mean"] <= row["max"] for row in table)
