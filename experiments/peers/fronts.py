"""pymoo as a solver of fronts, and as the judge of all solvers: it evaluates their points."""

from functools import cache

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

from experiments.problems.fronts import CASES, POINTS, TOLERANCE

REFERENCE = 1.1
"""The corner of the hypervolume, where the true front spans 0 to 1."""


class Design(Problem):
    """A process design for pymoo."""

    def __init__(self, case):
        low, high = np.array(case.bounds, float).T
        objectives, ineq, eq = map(len, case.function(np, high[None]))
        half = 0.499 * (np.arange(len(low)) < case.integers)  # Makes the ends as likely.
        sizes = {"n_obj": objectives, "n_ieq_constr": ineq, "n_eq_constr": eq}
        super().__init__(n_var=len(low), xl=low - half, xu=high + half, **sizes)
        self.case = case

    def _evaluate(self, x, out):
        parts = zip("FGH", self.case.function(np, x), strict=True)
        out.update({name: np.column_stack(part) for name, part in parts if part})


class Rounding(Repair):
    def _do(self, problem, x, **_):
        x[:, : problem.case.integers] = x[:, : problem.case.integers].round()
        return x


def their_problem(name):
    return Design(CASES[name]) if CASES[name].integers else get_problem(name)


@cache
def directions():
    return get_reference_directions("energy", 3, POINTS, seed=1)


def pymoo(name, seed, evaluations):
    """NSGA-II, or NSGA-III for three objectives, with its defaults."""
    problem = their_problem(name)
    if problem.n_ieq_constr:
        exact = problem._evaluate

        def tolerant(x, out, *_, **__):
            exact(x, out)
            out["G"] = out["G"] - TOLERANCE[0]

        problem._evaluate = tolerant
    repair = {"repair": Rounding()} if CASES[name].integers else {}
    algorithm = NSGA2(POINTS, **repair) if problem.n_obj == 2 else NSGA3(directions(), POINTS)
    # The whole last population: NSGA-III's own result leaves out some non-dominated points.
    result = minimize(problem, algorithm, ("n_eval", evaluations), seed=seed, copy_algorithm=False)
    return result.pop.get("X")


def hypervolume(name, x):
    """That of the feasible ones among the points."""
    if not len(x):
        return 0.0
    case = CASES[name]
    values, ineq, eq = their_problem(name).evaluate(x, return_values_of=["F", "G", "H"])
    feasible = (ineq <= TOLERANCE[0]).all(1) & (abs(eq) <= TOLERANCE[1]).all(1)
    scaled = (values[feasible] - case.ideal) / np.subtract(case.nadir, case.ideal)
    return moocore.hypervolume(scaled, ref=REFERENCE) if feasible.any() else 0.0
