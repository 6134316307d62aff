"""The process synthesis problems of the CEC 2020 real-world suite (Kumar et al., 2020).

They follow the suite's reference code, which differs from its report on RC11 to RC14.
"""

from typing import Any

import jax.numpy as jnp

from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.variables import Binary, Integer, Real
from gpso_jax.suites import examples
from gpso_jax.suites.examples import Point


def rc10(v: Point) -> Evaluation:
    """A flow sheet."""
    x1, x2, y = v["x1"], v["x2"], v["y"].astype(float)
    return Evaluation(
        -0.7 * y + 5 * (x1 - 0.5) ** 2 + 0.8,
        ineq=[-jnp.exp(x1 - 0.2) - x2, x2 + 1.1 * y + 1, x1 - y - 0.2],
    )


def rc11(v: Point) -> Evaluation:
    """The two reactors, with their outputs substituted."""
    first, second = examples.conversions(v)
    return examples.reactors(v, first * v["x1"], second * v["x2"])


def rc12(v: Point) -> Evaluation:
    """Process synthesis. The exponent 22 is the reference code's."""
    (x1, x2, x3), (y1, y2, y3, y4) = v["x"], v["y"].astype(float)
    units = (y1 - 1) ** 2 + (y2 - 1) ** 2 + (y3 - 1) ** 2 - jnp.log(y4 + 1)
    return Evaluation(
        units + (x1 - 1) ** 22 + (x2 - 2) ** 2 + (x3 - 3) ** 2,
        ineq=[
            x1 + x2 + x3 + y1 + y2 + y3 - 5,
            y3**2 + x1**2 + x2**2 + x3**2 - 5.5,
            x1 + y1 - 1.2,
            x2 + y2 - 1.8,
            x3 + y3 - 2.5,
            x1 + y4 - 1.2,
            y2**2 + x2**2 - 1.64,
            y3**2 + x3**2 - 4.25,
            y2**2 + x3**2 - 4.64,
        ],
    )


def rc13(v: Point) -> Evaluation:
    """Process design: the objective of Example 4, minimised, under other constraints."""
    x1, x2, x3, y1, y2 = (v[name].astype(float) for name in ("x1", "x2", "x3", "y1", "y2"))
    return Evaluation(
        examples.example_4(v).value,
        ineq=[
            85.334407 + 0.0056858 * y2 * x3 + 0.0006262 * y1 * x2 - 0.0022053 * y1**2 * x3 - 92,
            80.51249 + 0.0071317 * y2 * x3 + 0.0029955 * y1 * x2 + 0.0021813 * x1**2 - 110,
            9.300961 + 0.0047026 * y1 * x2 + 0.0012547 * y1 * x1 + 0.0019085 * x1 * x2 - 25,
        ],
    )


def rc14(v: Point) -> Evaluation:
    """A batch plant: N units of volume V per stage; cycle time T and batch size B per product."""
    units, volume, cycle, batch = v["N"].astype(float), v["V"], v["T"], v["B"]
    size = jnp.array([[2, 3, 4], [4, 6, 3]], float)
    time = jnp.array([[8, 20, 8], [16, 4, 4]], float)
    return Evaluation(
        250 * jnp.sum(units * volume**0.6),
        ineq=[
            40000 * cycle[0] / batch[0] + 20000 * cycle[1] / batch[1] - 6000,
            size[0] * batch[0] + size[1] * batch[1] - volume,
            time - cycle[:, None] * units[None],
        ],
    )


_PLANT = {
    "N": Integer(1, 3, shape=(3,)),
    "V": Real(250, 2500, shape=(3,)),
    "T": Real([6, 4], [20, 16]),
    "B": Real([40, 10], [700, 450]),
}
_PROBLEMS: dict[str, tuple[Any, Any, float]] = {
    "RC08": (examples.example_1, examples.SPACE_1, 2.0),
    "RC09": (examples.example_2, examples.SPACE_2 | {"x2": Real(0.5, 1.4)}, 2.5576546),
    "RC10": (rc10, {"x1": Real(0.2, 1), "x2": Real(-2.22554, -1), "y": Binary()}, 1.0765431),
    "RC11": (rc11, examples.SPACE_3, 99.238464),
    "RC12": (rc12, {"x": Real(0, 100, shape=(3,)), "y": Binary(shape=(4,))}, 2.9248306),
    "RC13": (rc13, examples.SPACE_4, 26887.422),
    "RC14": (rc14, _PLANT, 53638.943),
}
CEC2020 = tuple(_PROBLEMS)


def cec2020(name: str) -> Problem:
    """One of `CEC2020`, with the suite's tolerances: exact inequalities, equalities to 1e-4.

    The optima are those under these tolerances; RC14's is the best known. The suite allows 100,000
    evaluations, and its optima are meant to be met to 1e-4 relative: `summary(rtol=1e-4)`.

    >>> cec2020("RC14").optimum
    53638.943
    """
    if name not in CEC2020:
        raise ValueError(f"There is no problem {name!r}, only {CEC2020}.")
    fun, space, optimum = _PROBLEMS[name]
    return Problem(fun, space, tolerance=(0, 1e-4), name=name, optimum=optimum)
