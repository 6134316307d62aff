"""What each part of the search of a model earns: the runs that are solved without it."""

import functools

import numpy as np

import gpso_jax as gpso
from experiments.problems.models import models_in
from experiments.runner.model import Selection, Set, values

MOVES = ("Outer", "Vertex", "Near", "Tangent", "Pump", "Dive", "Flip", "Shake")
TACTICS = ("follow", "random", "random_if_mixed", "kick", "wide", "dive", "toss", "trust")
TACTICS += ("by_slope", "zoom")
_WORK_PER_SECOND = 1e6

_read = functools.lru_cache(1)(gpso.read_nl)


def without_a_move(model, run):
    from experiments.internals import search_by_structure

    best, limit = model.best_known * (-1 if model.maximize else 1), run.budget * _WORK_PER_SECOND
    problem, move = _read(model.files[-1]), run.solver.removeprefix("no-")
    cost, work = search_by_structure(problem, move, run.seed, limit, best + model.margin)
    solved = cost <= best + model.margin
    spent = (min(work, limit) if solved else limit) / _WORK_PER_SECOND
    return {"solved": solved, "spent": spent, "gap": (cost - best) / max(1, abs(best))}


def without_a_tactic(model, run):
    from experiments.internals import Odds, WithOdds

    never = {} if run.solver == "gpso" else {run.solver.removeprefix("no-"): 0.0}
    sign = -1 if model.maximize else 1
    limits = {"iterations": run.budget, "target": model.best_known + sign * model.margin}
    solver = WithOdds(odds=Odds(**never))
    result = gpso.solve(_read(model.files[-1]), solver, key=run.seed, **limits)
    solved = result.status == gpso.Status.TARGET and result.nit < run.budget
    gap = sign * (result.fun - model.best_known) / max(1, abs(model.best_known))
    spent = result.nit + 1 if solved else run.budget
    return {"solved": solved, "spent": spent, "gap": gap if result.feasible else np.inf}


def columns(runs):
    return {
        "runs": len(runs),
        "solved": int(values(runs, "solved").sum()),
        "feasible": np.isfinite(values(runs, "gap")).sum(),
        "mean spent": values(runs, "spent").mean(),
        "mean gap (%), at most 100": 100 * values(runs, "gap").clip(0, 1).mean(),
    }


def _ablation(note, measure, parts, **sizes):
    variants = tuple(f"no-{part}" for part in parts)
    return Set(
        f"{note} A run that does not solve its model counts as having spent all.",
        models_in,
        measure,
        columns,
        solvers=("gpso", *variants),
        variants=variants,
        any_algorithm=False,
        needs_models=True,
        group=lambda _: "all",
        **sizes,
    )


SETS = {
    "moves": _ablation(
        "The search by structure alone, up to the work that a typical core does in {budget} s. "
        "Work is counted, so the results hold on a slower machine too.",
        without_a_move,
        MOVES,
        budget=14,
        seeds=1,
        tiny=Selection(budget=1),
    ),
    "tactics": _ablation(
        "The population and the polish alone, for {budget:,} steps.",
        without_a_tactic,
        TACTICS,
        budget=3_000,
        seeds=4,
        tiny=Selection(seeds=1, budget=50),
    ),
}
