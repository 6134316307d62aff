"""The problem sets on which solution quality is judged, each with its budget and its rule."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpso_jax as gpso


class Trial(NamedTuple):
    """A problem with its rules. A feasible point within `margin` of `optimum` solves it."""

    name: str
    problem: Any
    evaluations: int
    runs: int
    optimum: float
    margin: float = 0.0


class Outcomes(NamedTuple):
    """Arrays over runs."""

    error: np.ndarray
    """How much worse than the optimum a run ended; infinite if it was not feasible."""
    solved: np.ndarray
    evaluations: np.ndarray

    def evaluations_per_step(self):
        """The median evaluations of the runs that solved the problem, if any did."""
        return round(np.median(self.evaluations[self.solved])) if self.solved.any() else None


def examples():
    problems = map(gpso.suites.example, gpso.suites.EXAMPLES)
    return [Trial(p.name, p, 20_000, 50, p.optimum, 1e-4) for p in problems]


def cec2020():
    problems = map(gpso.suites.cec2020, gpso.suites.CEC2020)
    return [Trial(p.name, p, 100_000, 25, p.optimum, 1e-4 * abs(p.optimum)) for p in problems]


def shifted():
    problems = (gpso.suites.function(name, 100, shifted=True) for name in gpso.suites.FUNCTIONS)
    return [Trial(p.name, p, 4_040, 50, p.optimum) for p in problems]


def models(folder, reference, evaluations, names=None):
    """The `.nl` files of a folder. `reference` is a CSV file with `name` and `best_known`."""
    with open(reference, newline="") as file:
        known = {row["name"]: float(row["best_known"]) for row in csv.DictReader(file)}
    paths = [path for path in sorted(Path(folder).glob("*.nl")) if path.stem in known]
    paths = [path for path in paths if not names or path.stem in names]
    if not paths:
        raise SystemExit(f"{folder} has no .nl file that {reference} names.")
    for path in paths:
        best = known[path.stem]
        yield Trial(path.stem, gpso.read_nl(path), evaluations, 3, best, 1e-4 * max(1, abs(best)))


def attempt(trial, algorithm=None, runs=None):
    """Solve with the default population, from the seeds 0, 1, …; it compiles once.

    To save time a run stops once it has solved the problem. That is a stopping rule alone: the
    search never sees the target.
    """
    sign = -1 if trial.problem.maximize else 1
    target = trial.optimum + sign * trial.margin
    limits = {"max_evaluations": trial.evaluations, "target": target}
    results = [
        gpso.solve(trial.problem, algorithm, key=seed, **limits)
        for seed in range(runs or trial.runs)
    ]
    cost = np.array([sign * r.fun if r.feasible else np.inf for r in results])
    evaluations = np.array([r.nfev for r in results])
    assert evaluations.max() <= trial.evaluations
    return Outcomes(cost - sign * trial.optimum, cost <= sign * target, evaluations)
