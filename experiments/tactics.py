"""What each tactic of the polish's rounds earns: the runs solved when it is never used.

    python -m experiments.tactics FOLDER REFERENCE.csv --models ex1233 tln5 --steps 3000

The odds are data, so a model compiles once for all variants.
"""

import argparse
import dataclasses
from functools import partial

import jax
import numpy as np

from experiments import trials
from experiments.tables import show
from gpso_jax.backend.compiling import OLDER_EMITTERS, jitted
from gpso_jax.engine.loop import Rules, advance
from gpso_jax.engine.run import key_data
from gpso_jax.problem.problem import for_solver
from gpso_jax.run.budget import budget_for
from gpso_jax.run.steps import CompiledStep
from gpso_jax.search.local.settings import Odds

VARIANTS = {"all": Odds()} | {f"no {name}": Odds()._replace(**{name: 0.0}) for name in Odds._fields}


def steps_to_solve(trial, steps, odds, seed):
    """Infinite if `steps` were not enough."""
    problem = for_solver(trial.problem)
    budget = budget_for(problem, None, None, steps)
    setup = budget.setup(key_data(seed))
    together = setup.searcher(problem, budget.counts)
    search, polish = together.parts
    searcher = dataclasses.replace(together, parts=(search, dataclasses.replace(polish, odds=odds)))
    target = trial.optimum + (-trial.margin if problem.maximize else trial.margin)
    rules, run = Rules(steps, target, None), setup.first_run(problem, budget.counts)
    loop = jitted(advance, OLDER_EMITTERS, static_argnames=("room", "step"))
    run, _ = loop(problem, searcher, run, rules, steps + 1, 1, CompiledStep())
    return int(run.steps) if run.steps <= steps else np.inf


def main():
    parser = argparse.ArgumentParser("python -m experiments.tactics", description=__doc__)
    parser.add_argument("folder", help="a folder of .nl files")
    parser.add_argument("reference", help="a CSV file with the columns `name` and `best_known`")
    parser.add_argument("--models", nargs="+", help="only these")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    found = {variant: [] for variant in VARIANTS}
    for trial in trials.models(arguments.folder, arguments.reference, None, arguments.models):
        attempt = partial(steps_to_solve, trial, arguments.steps)
        for variant, odds in VARIANTS.items():
            found[variant] += [attempt(odds, seed) for seed in range(arguments.seeds)]
    rows = [
        {"tactics": variant, "runs": len(steps), "solved": np.isfinite(steps).sum()}
        | {"mean steps": round(np.minimum(steps, arguments.steps).mean())}
        for variant, steps in found.items()
    ]
    show("Tactics", rows, f"A run that is not solved counts {arguments.steps:,} steps.")


if __name__ == "__main__":
    main()
