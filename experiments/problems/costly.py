"""The costly problems, each as a function from a vector to a row of outputs."""

import importlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from experiments.problems import converter

# fmt: off
CUTEST = {
    # Bounds only.
    "BRANIN": 0.3978874, "CAMEL6": -1.0316285, "EXP2B": 0, "HART6": -3.3228869,
    "HIMMELP1": -62.053869, "HS5": -1.913223, "HS38": 0, "HS45": 1, "MCCORMCK": -9.5980062,
    "WAYSEA1B": 0,
    # Inequalities.
    "HS18": 5, "HS19": -6961.8139, "HS23": 2, "HS30": 1, "HS31": 6, "HS34": -0.8340324,
    "HS59": -7.8027895, "HS65": 0.9535289, "HS66": 0.5181633, "HS72": 727.67936,
    "HS83": -30665.539, "HS104": 3.9511634, "SYNTHES1": 0.7592844, "TWOBARS": 1.5086524,
    "ZECEVIC3": 97.30945,
    # Equalities.
    "HS60": 0.0325682, "HS68": -0.920425, "HS71": 17.014017, "HS74": 5126.4981, "HS80": 0.0539498,
}
# fmt: on
"""Problems with finite bounds of their own, and their optima."""
ENOPPY = {
    "vessel": ("rwco_2020.PressureVesselDesignProblem", (0, 1), 6059.7143),
    "reducer": ("rwco_2020.WeightMinimizationSpeedReducerProblem", (2,), 2994.4245),
    "clutch": ("rwco_2020.MultipleDiskClutchBrakeDesignProblem", (0, 1, 2, 3, 4), 0.2352425),
    "gears": ("pdo_2022.GearTrainProblem", (0, 1, 2, 3), 2.7e-12),
}
"""Mechanical designs: the class, its integer variables and the optimum."""
PROCESSES = tuple(f"RC{number:02}" for number in range(8, 15))


class Task(NamedTuple):
    outputs: Callable
    """The objective, then the inequalities (≤ 0), then the equalities."""
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    x0: np.ndarray
    equalities: int
    optimum: float
    scale: float
    """What an excess over the optimum is divided by."""


@cache
def load(name):
    if name in CUTEST:
        return _cutest(name)
    if name in ENOPPY:
        return _design(*ENOPPY[name])
    return _converter() if name == "ammonia" else _process(name)


def _cutest(name):
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    p, optimum = s2mpj_load(name), CUTEST[name]

    def outputs(x):
        return np.hstack([p.fun(x), p.aub @ x - p.bub, p.cub(x), p.aeq @ x - p.beq, p.ceq(x)])

    x0, equalities = np.clip(p.x0, p.xl, p.xu), p.m_linear_eq + p.m_nonlinear_eq
    descent = abs(p.fun(x0) - optimum)  # As Moré and Wild (2009) measure progress.
    return Task(outputs, p.xl, p.xu, np.zeros(p.n, bool), x0, equalities, optimum, descent)


def _from_the_middle(outputs, lower, upper, integer, equalities, optimum):
    x0 = np.where(integer, (lower + upper) // 2, (lower + upper) / 2)
    return Task(outputs, lower, upper, integer, x0, equalities, optimum, max(abs(optimum), 1e-5))


def _design(path, whole, optimum):
    module, kind = path.split(".")
    p = getattr(importlib.import_module(f"enoppy.paper_based.{module}"), kind)()
    integer = np.isin(range(p.n_dims), whole)

    def outputs(x):
        return np.hstack([p.get_objs(x), p.get_cons(x)])

    upper = np.where(integer, np.floor(p.ub), p.ub)
    return _from_the_middle(outputs, p.lb.astype(float), upper, integer, 0, optimum)


def _process(name):
    import jax

    from gpso_jax.suites import cec2020

    problem = cec2020(name)
    space = problem.space
    evaluate = jax.jit(lambda x: problem.evaluate(space.unflatten(x)))

    def outputs(x):
        return np.hstack([np.asarray(part) for part in evaluate(x)])

    equalities = evaluate(space.lower).eq.size
    box = np.array(space.lower), np.array(space.upper)
    return _from_the_middle(outputs, *box, space.integer, equalities, problem.optimum)


def _converter():
    from cantera import CanteraError

    def outputs(x, rtol=1e-9):
        try:
            outlet = converter.simulate(converter.Design(*x), rtol)
        except CanteraError:
            return np.full(3, np.nan)
        return np.array([outlet.cost, *outlet.ineq])

    lower, upper, x0 = map(np.array, (converter.LOWER, converter.UPPER, converter.START))
    optimum = converter.OPTIMUM
    return Task(outputs, lower, upper, np.arange(len(x0)) == 0, x0, 0, optimum, optimum)
