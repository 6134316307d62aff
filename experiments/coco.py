"""COCO's bbob and bbob-mixint suites: the share of targets reached, by us and by the peers.

A problem has 51 targets, from 100 down to 1e-8 above its optimum. Every solver sees the same
counting wrapper, and one that converges early starts again until the budget is spent.
"""

import argparse
import contextlib
import functools
import itertools
import re
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import gpso_jax as gpso
from experiments.peers import require
from experiments.tables import show, verdict

SUITES = ("bbob", "bbob-mixint")
TARGETS = np.logspace(2, -8, 51)
DIMENSIONS, EVALUATIONS = 10, 20_000


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


class Counted:
    """A COCO problem that takes points in rows, keeps the best value, and ends the search."""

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
        if self.spent == self.budget or self.error <= TARGETS[-1]:
            raise Finished
        return values

    def rounding_box(self):
        """The box in which rounding gives every integer an equal share."""
        margin = 0.4999 * self.integer
        return self.low - margin, self.high + margin


def with_gpso(algorithm, **options):
    """A solver from any gpso algorithm. Problems of one shape share their compiled steps."""

    def solver(counted, seed):
        box = list(zip(counted.low, counted.high, strict=True))
        problem = gpso.Problem(
            counted, box, integrality=counted.integer, host=True, vectorized=True
        )
        gpso.solve(problem, algorithm, key=seed, max_evaluations=counted.budget, **options)

    return solver


def with_scipy(counted, seed, **stopping):
    """Differential evolution, with its default search and its L-BFGS-B polish."""
    from scipy.optimize import differential_evolution

    box, rng = list(zip(counted.low, counted.high, strict=True)), np.random.default_rng(seed)
    while True:
        differential_evolution(
            lambda x: counted(x[None])[0], box, integrality=counted.integer, rng=rng, **stopping
        )


def with_pymoo(counted, seed):
    from pymoo.algorithms.soo.nonconvex.pso import PSO
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = counted(x)

    low, high = counted.rounding_box()
    minimize(Wrapped(len(low), xl=low, xu=high), PSO(), ("n_eval", counted.budget), seed=seed)


def with_cma(counted, seed):
    """IPOP-CMA-ES: each restart doubles the population."""
    import cma

    (low, high), rng = counted.rounding_box(), np.random.default_rng(seed)
    options = {
        "bounds": [list(low), list(high)],
        "CMA_stds": high - low,
        "integer_variables": np.flatnonzero(counted.integer).tolist(),
        "verbose": -9,
        "signals_filename": "",
    }
    for restart in itertools.count():
        size = (4 + int(3 * np.log(len(low)))) * 2**restart
        start = low + (high - low) * rng.uniform(0.1, 0.9, len(low))
        fresh = {"popsize": size, "seed": int(rng.integers(1, 2**31))}
        search = cma.CMAEvolutionStrategy(start, 0.2, options | fresh)
        while not search.stop():
            points = search.ask()
            search.tell(points, counted(points).tolist())


SOLVERS = {
    "gpso": with_gpso(None),
    "scipy": with_scipy,
    # By default it stops at a spread of 1% of the value, which COCO's offsets make too soon.
    "scipy-tight": functools.partial(with_scipy, tol=0, atol=TARGETS[-1] / 10),
    "pymoo": with_pymoo,
    "cma": with_cma,
}


def suite_of(name, instances, functions, dimensions):
    import cocoex

    cocoex.log_level("error")
    chosen = f"dimensions: {dimensions} function_indices: {','.join(map(str, functions))}"
    return cocoex.Suite(name, f"instances: 1-{instances}", chosen)


@functools.cache
def optima(*suite):
    """Each problem's optimal value, from the header of the log that COCO's own observer writes."""
    import cocoex

    found = {}
    for problem in (problems := suite_of(*suite)):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            name, observer = problem.id, cocoex.Observer("bbob", "result_folder: log")
            problem.observe_with(observer)
            problem(problem.initial_solution)
            problem.free()
            (log,) = Path().rglob("*.dat")
            found[name] = float(re.search(r"Fopt \((.+?)\)", log.read_text())[1])
    problems.free()
    return found


def shares(solver, suite, instances=3, functions=range(1, 25), evaluations=EVALUATIONS):
    """The share of targets that `solver` reaches on each problem, by [function, instance].

    `solver` is one of `SOLVERS`, or `with_gpso(algorithm)`.
    """
    chosen = (suite, instances, tuple(functions), DIMENSIONS)
    known, reached = optima(*chosen), []
    for problem in suite_of(*chosen):
        counted = Counted(problem, known[problem.id], evaluations)
        with contextlib.suppress(Finished):
            solver(counted, 1000 * problem.id_function + problem.id_instance)
        assert problem.evaluations <= evaluations and counted.error > -1e-9, problem.id
        reached.append(np.mean(counted.error <= TARGETS))
    return np.reshape(reached, (-1, instances))


def compare(suite, arguments):
    functions, found, rows = sorted(set(arguments.functions)), {}, []
    for name in arguments.solvers:
        print(f"{suite}: {name}", file=sys.stderr)
        began = time.perf_counter()
        found[name] = shares(
            SOLVERS[name], suite, arguments.instances, functions, arguments.evaluations
        )
        rows.append(
            {
                "solver": name,
                "targets reached (%)": 100 * found[name].mean(),
                "problems solved": (found[name] == 1).sum(),
                "seconds": round(time.perf_counter() - began),
            }
        )
    note = (
        f"{len(functions)} functions × {arguments.instances} instances, {DIMENSIONS}-D, "
        f"{arguments.evaluations:,} evaluations."
    )
    if rivals := [name for name in found if name not in ("gpso", "cma") and "gpso" in found]:
        ahead = all(found["gpso"].mean() > found[name].mean() for name in rivals)
        note += f" Target, more than {' and '.join(rivals)}: {verdict(ahead)}."
    show(suite, rows, note)
    if arguments.by_function:
        rows = [
            {"function": f"f{function}"}
            | {name: round(100 * found[name][row].mean()) for name in found}
            for row, function in enumerate(functions)
        ]
        show(f"{suite}: targets reached (%) by function", rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m experiments.coco", description=__doc__)
    add, every = parser.add_argument, range(1, 25)
    add("--suites", nargs="+", choices=SUITES, default=SUITES)
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--instances", type=int, default=3, help="use the first N of each function (default: 3)")
    add("--functions", nargs="+", type=int, choices=every, default=every, metavar="1..24")
    add("--evaluations", type=int, default=EVALUATIONS)
    add("--by-function", action="store_true", help="add a row for each function")
    arguments = parser.parse_args()
    if min(arguments.instances, arguments.evaluations) < 1:
        parser.error("--instances and --evaluations must be at least 1")
    require(parser, "cocoex", *({"pymoo", "cma"} & set(arguments.solvers)))
    jax.config.update("jax_enable_x64", True)
    for suite in arguments.suites:
        compare(suite, arguments)


if __name__ == "__main__":
    main()
