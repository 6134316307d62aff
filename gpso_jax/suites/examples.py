"""The paper's process design examples. A starred form has its equalities eliminated."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.variables import Binary, Integer, Real

Point = dict[str, jax.Array]


def example_1(v: Point) -> Evaluation:
    """Equation 17."""
    x, y = v["x"], v["y"].astype(float)
    return Evaluation(2 * x + y, ineq=[1.25 - x**2 - y, x + y - 1.6])


def example_2(v: Point) -> Evaluation:
    """Equation 18."""
    x1, x2, y = v["x1"], v["x2"], v["y"].astype(float)
    return Evaluation(-y + 2 * x1 + x2, ineq=-x1 + x2 + y, eq=x1 - 2 * jnp.exp(-x2))


def example_2_reduced(v: Point) -> Evaluation:
    """Equation 19."""
    return example_2(v | {"x2": -jnp.log(v["x1"] / 2)})._replace(eq=None)


def conversions(v: Point) -> tuple[jax.Array, jax.Array]:
    """The share of its feed that each of the two reactors converts."""
    return -0.9 * jnp.expm1(-0.5 * v["v1"]), -0.8 * jnp.expm1(-0.4 * v["v2"])


def reactors(v: Point, z1: jax.Array, z2: jax.Array) -> Evaluation:
    """Equation 20 for given outputs of the reactors, without the equalities that define them."""
    x, x1, x2, v1, v2, y1, y2 = (
        v[name].astype(float) for name in ("x", "x1", "x2", "v1", "v2", "y1", "y2")
    )
    return Evaluation(
        7.5 * y1 + 5.5 * y2 + 7 * v1 + 6 * v2 + 5 * x,
        ineq=[v1 - 10 * y1, v2 - 10 * y2, x1 - 20 * y1, x2 - 20 * y2],
        eq=[y1 + y2 - 1, z1 + z2 - 10, x1 + x2 - x, z1 * y1 + z2 * y2 - 10],
    )


def example_3(v: Point) -> Evaluation:
    """Equation 20."""
    first, second = conversions(v)
    cost, ineq, eq = reactors(v, v["z1"], v["z2"])
    return Evaluation(cost, ineq, [*eq, v["z1"] - first * v["x1"], v["z2"] - second * v["x2"]])


def example_3_reduced(v: Point) -> Evaluation:
    """Equation 21. The feed term of the unused reactor, which the paper leaves at 0/0, is 0."""
    v1, v2, y1 = v["v1"], v["v2"], v["y1"].astype(float)
    first, second = conversions(v)
    feed = 50 / jnp.where(y1 == 1, first, second)
    return Evaluation(
        7.5 * y1 + 5.5 * (1 - y1) + 7 * v1 + 6 * v2 + feed,
        ineq=[first - 2 * y1, second - 2 * (1 - y1), v1 - 10 * y1, v2 - 10 * (1 - y1)],
    )


def example_4(v: Point) -> Evaluation:
    """Equation 22, with the coefficients of Table 2."""
    x1, x2, x3, y1, y2 = (v[name].astype(float) for name in ("x1", "x2", "x3", "y1", "y2"))
    return Evaluation(
        -5.357854 * x1**2 - 0.835689 * y1 * x3 - 37.29329 * y1 + 40792.141,
        ineq=[
            85.334407 + 0.0056858 * y2 * x3 + 0.0006262 * y1 * x2 - 0.0022053 * x1 * x3 - 92,
            80.51249 + 0.0071317 * y2 * x3 + 0.0029955 * y1 * y2 + 0.0021813 * x1**2 - 110,
            9.300961 + 0.0047026 * x1 * x3 + 0.0012547 * y1 * x1 + 0.0019085 * x1 * x2 - 25,
        ],
    )


SPACE_1 = {"x": Real(0, 1.6), "y": Binary()}
SPACE_2 = {"x1": Real(0.5, 1.4), "y": Binary()}
_VOLUMES = {"v1": Real(0, 10), "v2": Real(0, 10), "y1": Binary()}
SPACE_3 = _VOLUMES | {"x": Real(0, 40), "x1": Real(0, 20), "x2": Real(0, 20), "y2": Binary()}
SPACE_4 = {
    **dict.fromkeys(("x1", "x2", "x3"), Real(27, 45)),
    "y1": Integer(78, 102),
    "y2": Integer(33, 45),
}

# Bounds that the paper leaves out are those that the constraints imply.
_EXAMPLES: dict[str, tuple[Any, Any, float]] = {
    "1": (example_1, SPACE_1, 2.0),
    "2": (example_2, SPACE_2 | {"x2": Real(math.log(2 / 1.4), math.log(4))}, 2.12446758455),
    "2*": (example_2_reduced, SPACE_2, 2.12446758455),
    "3": (example_3, SPACE_3 | {"z1": Real(0, 10), "z2": Real(0, 10)}, 99.23963505365),
    "3*": (example_3_reduced, _VOLUMES, 99.23963505365),
    "4": (example_4, SPACE_4, 32217.42778),
}
EXAMPLES = tuple(_EXAMPLES)


def example(name: str) -> Problem:
    """One of `EXAMPLES`, over a dict of the paper's variables, and named as in its Table 3.

    >>> problem = example("1")
    >>> problem.name, float(problem.evaluate({"x": 0.5, "y": 1}).value)
    ('case1', 2.0)
    """
    if name not in EXAMPLES:
        raise ValueError(f"There is no example {name!r}, only {EXAMPLES}.")
    fun, space, optimum = _EXAMPLES[name]
    return Problem(fun, space, maximize=name == "4", name=f"case{name}", optimum=optimum)
