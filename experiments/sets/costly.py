"""Costly black boxes: few calls, noisy answers and failures.

A problem's name ends in its condition. It is smooth, or has a relative noise of 1e-3, or is rounded
to four digits, or fails at 15% of all points, or has a tolerance of its integrator.
"""

import contextlib
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

import gpso_jax as gpso
from experiments.peers import costly as peers
from experiments.problems import costly
from experiments.problems.box import SOLVED, Box, Spent
from experiments.runner.model import Score, Selection, Set, median, values
from experiments.solvers import arguments_of


class Task(NamedTuple):
    name: str
    condition: str
    early: int
    """The smaller budget at which the run is judged too."""
    per_variable: bool
    """Whether a budget is to be multiplied by n + 1."""


def _tasks(names, conditions, early, per_variable=True):
    return {f"{n}-{c}": Task(n, c, early, per_variable) for n in names for c in conditions}


def _problem(box):
    def fun(x):
        row = box(x, repeats_count=True)
        return gpso.Evaluation(row[0], row[1 : box.split], row[box.split :])

    bounds = list(zip(box.task.lower, box.task.upper, strict=True))
    return fun, gpso.Problem(fun, bounds, integrality=box.task.integer, host=True)


def with_solve(box, **options):
    _, problem = _problem(box)
    gpso.solve(problem, key=box.seed, x0=box.task.x0, max_evaluations=box.calls, **options)


def with_pending_trials(box, most_pending):
    """Ask and tell with so many trials under way, of which a random one is answered next."""
    (fun, problem), order = _problem(box), np.random.default_rng(box.seed)
    with gpso.Optimizer(problem, key=box.seed, x0=box.task.x0, max_evaluations=box.calls) as lab:
        while lab.pending or not lab.done:
            while len(lab.pending) < most_pending and not lab.done:
                lab.ask()
            trial = lab.pending[order.integers(len(lab.pending))]
            lab.tell(trial, fun(trial.x))


SOLVERS = peers.SOLVERS | {"gpso-pending4": partial(with_pending_trials, most_pending=4)}


def measure(task, run):
    """No solver plans for its budget, so one run serves for the early figure too."""
    loaded = costly.load(task.name)
    unit = len(loaded.x0) + 1 if task.per_variable else 1
    box = Box(loaded, task.condition, run.budget * unit, run.seed)
    solver = SOLVERS.get(run.solver) or partial(with_solve, **arguments_of(run.solver))
    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        solver(box)
    return box.score(box.calls) | {"early_gap": box.score(task.early * unit)["gap"]}


_GAPS = {"early": "early_gap", "at the end": "gap"}


def shares_solved(runs):
    return {when: 100 * np.mean(values(runs, gap) <= SOLVED) for when, gap in _GAPS.items()}


def median_gaps(runs):
    return {when: 100 * median(runs, gap) for when, gap in _GAPS.items()}


def _log_gap(name):
    return lambda run: np.log10(np.clip(run[name], SOLVED, 1))


_JUDGED = (
    "A run is judged at the point that its user would keep: the best as observed, among those that "
    "miss no constraint by more than 1e-4. Its gap is that point's excess over the optimum without "
    "noise, divided by"
)
_SHARED = {
    "measure": measure,
    "seeds": 3,
    "solvers": ("gpso", "cobyqa", "cobyqa-scaled"),
    "peers": peers.MODULES,
    "variants": ("gpso-pending4",),
    "group": lambda problem: problem.partition("-")[2],
}
_SCORES = (
    Score("solved (%)", lambda run: 100 * (run["gap"] <= SOLVED), True, 0.1),
    Score("early log10 gap", _log_gap("early_gap"), False, 0.02),
    Score("log2 calls", lambda run: np.log2(run["evaluations"]), False, 0.1),
)
_SAMPLE_OF_A = ("CAMEL6", "HS38", "HS18", "HS19", "HS65", "HS83", "HS71")
SETS = {
    "costly-a": Set(
        "30 problems of CUTEst: the share (%) with a gap of at most 1e-3, after 20(n + 1) and "
        f"{{budget}}(n + 1) calls. {_JUDGED} |f(x0) − f*|.",
        lambda: _tasks(costly.CUTEST, ("smooth", "noise", "digits", "fails"), 20),
        columns=shares_solved,
        budget=100,
        sample=Selection(
            (*(f"{n}-[sdf]*" for n in _SAMPLE_OF_A), "CAMEL6-noise", "HS19-noise", "HS65-noise"), 3
        ),
        tiny=Selection(("HS5-smooth",), 1, 20),
        scores=_SCORES,
        needs=("optiprofiler",),
        **_SHARED,
    ),
    "costly-b": Set(
        "11 mixed-integer designs: the share (%) with a gap of at most 1e-3, after 20(n + 1) and "
        f"{{budget}}(n + 1) calls. {_JUDGED} |f*|.",
        lambda: _tasks((*costly.PROCESSES, *costly.ENOPPY), ("smooth", "noise"), 20),
        columns=shares_solved,
        budget=100,
        sample=Selection(("RC10", "RC12-smooth", "vessel", "reducer-smooth"), 3),
        tiny=Selection(("vessel-smooth",), 1, 10),
        scores=_SCORES,
        needs=("enoppy",),
        **_SHARED,
    ),
    "costly-c": Set(
        "An ammonia converter in Cantera: the median gap (%) after 100 and {budget} calls. "
        f"{_JUDGED} |f*|.",
        lambda: _tasks(["ammonia"], ("rtol1e-4", "rtol1e-9"), 100, per_variable=False),
        columns=median_gaps,
        budget=300,
        sample=Selection(("*rtol1e-4",), 4, 100),
        tiny=Selection(("*rtol1e-4",), 1, 20),
        scores=(Score("log10 gap", _log_gap("gap"), False, 0.02),),
        needs=("cantera",),
        **_SHARED,
    ),
}
