"""Problems with a known optimum, through `solve`: process designs, models, shifted functions."""

import functools

import numpy as np

import gpso_jax as gpso
from experiments.problems.models import models_in
from experiments.runner.model import EVALUATIONS, SOLVED, Score, Selection, Set, median, values
from experiments.solvers import arguments_of


def attempt(problem, optimum, margin, run):
    """A run stops once it is within `margin` of the optimum. The search never sees that target."""
    sign = -1 if problem.maximize else 1
    target = optimum + sign * margin
    limits = {"max_evaluations": run.budget, "target": target}
    result = gpso.solve(problem, key=run.seed, **limits, **arguments_of(run.solver))
    assert result.nfev <= run.budget
    cost = sign * result.fun if result.feasible else np.inf
    solved = cost <= sign * target
    return {"solved": solved, "error": cost - sign * optimum, "evaluations": result.nfev}


_read = functools.lru_cache(1)(gpso.read_nl)


def successes(runs):
    return {
        "runs": len(runs),
        "feasible": np.isfinite(values(runs, "error")).sum(),
        "solved (%)": 100 * values(runs, "solved").mean(),
        "median evaluations": median([run for run in runs if run["solved"]], "evaluations"),
        "most": int(values(runs, "evaluations").max()),
    }


def errors(runs):
    low, middle, high = np.quantile(values(runs, "error"), [0.25, 0.5, 0.75], method="nearest")
    return {"error": f"{middle:.3g} ({low:.3g} to {high:.3g})"}


def _named(problems):
    return {problem.name: problem for problem in problems}


_STOPS = "in {budget:,} evaluations. A run stops once it is solved."
_SUCCESSES = {"columns": successes, "scores": (SOLVED, EVALUATIONS), "total": True}
SETS = {
    "examples": Set(
        f"The paper's examples. Solved: feasible and within 1e-4 of the optimum, {_STOPS}",
        lambda: _named(map(gpso.suites.example, gpso.suites.EXAMPLES)),
        lambda problem, run: attempt(problem, problem.optimum, 1e-4, run),
        budget=20_000,
        seeds=50,
        sample=Selection(seeds=25),
        tiny=Selection(("case1",), 1),
        **_SUCCESSES,
    ),
    "cec2020": Set(
        "CEC 2020, RC08 to RC14. Solved: inequalities exact, equalities to 1e-4, and within 1e-4 "
        f"(relative) of the optimum, {_STOPS}",
        lambda: _named(map(gpso.suites.cec2020, gpso.suites.CEC2020)),
        lambda p, run: attempt(p, p.optimum, 1e-4 * abs(p.optimum), run),
        budget=100_000,
        seeds=25,
        sample=Selection(seeds=25),
        tiny=Selection(("RC08",), 1),
        **_SUCCESSES,
    ),
    "models": Set(
        "Models from .nl files. Solved: feasible and within 1e-4 × max(1, |best known|) of the "
        f"best known value, {_STOPS}",
        models_in,
        lambda model, run: attempt(_read(model.files[-1]), model.best_known, model.margin, run),
        budget=100_000,
        seeds=3,
        sample=Selection(("alkyl", "batch", "ex1233", "ex1252", "ex3pb", "synheat"), 3, 30_000),
        tiny=Selection(seeds=1, budget=2_000),
        needs_models=True,
        **_SUCCESSES,
    ),
    "shifted": Set(
        "The paper's functions, shifted, in 100 dimensions. The median and the quartiles of the "
        "error after {budget:,} evaluations.",
        lambda: {f: gpso.suites.function(f, 100, shifted=True) for f in gpso.suites.FUNCTIONS},
        lambda problem, run: attempt(problem, problem.optimum, 0, run),
        errors,
        budget=4_040,
        seeds=50,
        sample=Selection(("f2", "f3", "f4"), 10),
        tiny=Selection(("f1",), 1, 500),
        scores=(Score("log10 error", lambda run: np.log10(max(run["error"], 1e-8)), False, 0.05),),
        solvers=("gpso", "GPSO:max_velocity=0.1", "GPSO"),
    ),
}
