"""Functions in compiled C: COCO's suites, and ESA's GTOP trajectories."""

import contextlib
import functools
import re
import tempfile
from pathlib import Path

import numpy as np

TARGETS = np.logspace(2, -8, 51)
"""The errors that count as COCO's targets."""
FINISHED = -1e30
"""What a function gives once its task is over. As a target, it stops our solver."""
GTOP = {
    "Cassini1": 4.9307,
    "Cassini2": 8.383,
    "Gtoc1": -1_581_950,
    "Rosetta": 1.343,
    "Messenger": 8.630,
}
"""The best known values."""


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


class Counted:
    """A problem that takes points in rows, keeps the least error, and ends the search."""

    def __init__(self, problem, optimum, budget):
        self.problem, self.optimum, self.budget = problem, optimum, budget
        self.low, self.high = problem.lower_bounds, problem.upper_bounds
        self.integer = np.arange(problem.dimension) < problem.number_of_integer_variables
        self.spent, self.error = 0, np.inf

    def __call__(self, points):
        # COCO rounds the integer variables itself.
        values = np.array([self.problem(x) for x in points[: self.budget - self.spent]])
        self.spent += len(values)
        self.error = min(self.error, values.min() - self.optimum)
        if self.finished:
            raise Finished
        return values

    @property
    def finished(self):
        return self.spent == self.budget or self.error <= TARGETS[-1]

    def quietly(self, points):
        """A call for solvers in compiled code, through which an exception cannot pass."""
        with contextlib.suppress(Finished):
            if not self.finished:
                return self(np.asarray(points))
        return np.full(len(points), FINISHED)

    def rounding_box(self):
        """The box in which rounding gives every integer an equal share."""
        margin = 0.4999 * self.integer
        return self.low - margin, self.high + margin


def coco(suite, dimensions, function, instance):
    """One of COCO's problems, and its optimal value."""
    chosen = suite, dimensions, function, instance
    return _coco_suite(*chosen).get_problem(0), _coco_optimum(*chosen)


@functools.cache
def _coco_suite(suite, dimensions, function, instance):
    """A suite of one problem. It is kept, since the problem points into its memory."""
    import cocoex

    cocoex.log_level("error")
    chosen = f"dimensions: {dimensions} function_indices: {function}"
    return cocoex.Suite(suite, f"instances: {instance}", chosen)


@functools.cache
def _coco_optimum(*chosen):
    """From the header of the log that COCO's own observer writes."""
    import cocoex

    problem = _coco_suite(*chosen).get_problem(0)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        observer = cocoex.Observer("bbob", "result_folder: log")
        problem.observe_with(observer)
        problem(problem.initial_solution)
        problem.free()
        (log,) = Path().rglob("*.dat")
        return float(re.search(r"Fopt \((.+?)\)", log.read_text())[1])


class _Trajectory:
    """A problem of GTOP with COCO's interface."""

    number_of_integer_variables = 0

    def __init__(self, name):
        from fcmaes import astro

        self._problem = getattr(astro, name)()
        self.lower_bounds = np.array(self._problem.bounds.lb, float)
        self.upper_bounds = np.array(self._problem.bounds.ub, float)
        self.dimension = len(self.lower_bounds)

    def __call__(self, x):
        return self._problem.fun(np.array(x))


def trajectory(name):
    """One of GTOP's problems, and its best known value."""
    return _Trajectory(name), GTOP[name]
