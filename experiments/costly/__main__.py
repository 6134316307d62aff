"""Costly black boxes: we and the peers, each with its defaults, in 64 bits.

    python -m experiments.costly A B C --csv costly.csv
    python -m experiments.costly A --conditions noise --problems HS71 --solvers gpso nomad

A  30 problems of CUTEst, after 20(n + 1) and 100(n + 1) calls. They are smooth, or have a relative
   noise of 1e-3, or are rounded to four digits, or fail at 15% of all points.
B  11 mixed-integer designs, smooth and noisy, after 100(n + 1) calls.
C  An ammonia converter in Cantera, at two tolerances of the integrator, after 100 and 300 calls.

A run is judged at the point that its user would keep: the best as observed, among those that miss
no constraint by more than 1e-4. Its gap is that point's excess over the optimum without noise,
divided by |f(x0) − f*| in A and by |f*| in B and C. A gap of at most 1e-3 counts as solved.
"""

import argparse
import contextlib
import itertools
import sys
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

from experiments import records
from experiments.costly.box import SOLVED, Box, Spent
from experiments.costly.solvers import SOLVERS
from experiments.costly.tasks import SETS, load
from experiments.peers import require
from experiments.tables import show

MEASURES = ("gap", "evaluations", "repeats", "failed", "cpu_seconds")


class Run(NamedTuple):
    set: str
    problem: str
    solver: str
    condition: str
    seed: int
    budget: int


def planned(name, arguments):
    """The runs of a set, with those that share a compiled program next to each other."""
    chosen = SETS[name]
    parts = itertools.product(
        [p for p in chosen.problems if p in (arguments.problems or chosen.problems)],
        arguments.solvers,
        [c for c in chosen.conditions if c in (arguments.conditions or chosen.conditions)],
        range(arguments.seeds),
        chosen.budgets,
    )
    return [Run(name, *part) for part in parts]


def measured(run, until_solved):
    """The measures of a run at each budget. No solver plans for its budget, so one run serves."""
    chosen, task, began = SETS[run.set], load(run.problem), time.process_time()
    box = Box(task, run.condition, chosen.calls(max(chosen.budgets), task), run.seed, until_solved)
    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        SOLVERS[run.solver](box)
    seconds = {"cpu_seconds": round(time.process_time() - began, 2)}
    return {
        run._replace(budget=budget): box.score(chosen.calls(budget, task)) | seconds
        for budget in chosen.budgets
    }


def report(name, runs, found):
    gaps, chosen = {}, SETS[name]
    for run in runs:
        cell = gaps.setdefault(run.solver, {}).setdefault(run.condition, {})
        cell.setdefault(run.budget, []).append(found[run]["gap"])

    def figure(own):
        if len(chosen.problems) == 1:
            return f"{100 * np.median(own):.2f}"
        return f"{100 * np.mean(np.array(own) <= SOLVED):.0f}"

    rows = [
        {"solver": solver} | {c: " / ".join(map(figure, cell.values())) for c, cell in own.items()}
        for solver, own in gaps.items()
    ]
    what = "The median gap in %" if len(chosen.problems) == 1 else "% solved"
    unit = "(n + 1)" if chosen.per_variable else ""
    show(name, rows, f"{what} after {' / '.join(f'{b}{unit}' for b in chosen.budgets)} calls.")


def main():
    parser = argparse.ArgumentParser(
        "python -m experiments.costly",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sets", nargs="+", choices=SETS)
    add("--solvers", nargs="+", choices=SOLVERS, default=["gpso", "cobyqa", "cobyqa-scaled"])
    add("--conditions", nargs="+", help="default: all of the set's")
    add("--problems", nargs="+", help="default: all of the set's")
    add("--seeds", type=int, default=3, help="use the first N (default: 3)")
    add("--until-solved", action="store_true", help="end a run without noise once it is solved")
    records.add_option(parser)
    arguments = parser.parse_args()
    plans = {name: planned(name, arguments) for name in arguments.sets}
    found = records.Records(arguments.csv, Run, MEASURES)
    for name, runs in plans.items():
        chosen = SETS[name]
        if not runs:
            parser.error(f"No run is left of {name}: {chosen.problems} under {chosen.conditions}")
        require(
            parser, *chosen.needs, *["PyNomad"] * ("nomad" in arguments.solvers), extra="costly"
        )
    jax.config.update("jax_enable_x64", True)
    for name, runs in plans.items():
        for run in runs:
            if run not in found:
                for each, measures in measured(run, arguments.until_solved).items():
                    found.add(each, measures)
                print(*run, f"{found[run]['gap']:.3g}", file=sys.stderr)
        report(name, runs, found)


if __name__ == "__main__":
    main()
