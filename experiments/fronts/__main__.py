"""Hypervolume and time of `pareto` and of pymoo's NSGA-II or NSGA-III, in 64 bits.

    python -m experiments.fronts --csv fronts.csv
    python -m experiments.fronts --problems zdt4 osy --solvers ours unpolished

Times leave out the first run on each problem, which compiles. The file holds each run, and runs
that it holds are not made again: remove our rows after changing the solver.
"""

import argparse
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

from experiments import records
from experiments.fronts.problems import CASES
from experiments.peers import require
from experiments.tables import show, verdict

SOLVERS = ("ours", "pymoo")
MEASURES = ("hypervolume", "seconds", "cpu_seconds")


class Run(NamedTuple):
    solver: str
    problem: str
    seed: int
    evaluations: int


def measured(solver, problem, seed, evaluations):
    from experiments.fronts import solvers

    wall, cpu = time.perf_counter(), time.process_time()
    x = getattr(solvers, solver)(problem, seed, evaluations)
    times = time.perf_counter() - wall, time.process_time() - cpu
    return dict(zip(MEASURES, (solvers.hypervolume(problem, x), *times), strict=True))


def summary(runs):
    """The medians of one solver's measures on one problem."""
    runs = np.array(runs)
    return np.median(runs[:, 0]), *np.median(runs[1:, 1:] if len(runs) > 1 else runs[:, 1:], 0)


def report(medians):
    rows = []
    for problem, own in medians.items():
        row = {"problem": problem} | {solver: f"{own[solver][0]:.4f}" for solver in own}
        row |= {f"seconds, {solver}": own[solver][1] for solver in own}
        if own.keys() >= set(SOLVERS):
            row["times as fast"], row["by CPU time"] = np.divide(own["pymoo"], own["ours"])[1:]
        rows.append(row)
    show("Median hypervolume and time", rows)
    if "times as fast" in rows[0]:
        ours, theirs = np.array([[own[s][0] for s in SOLVERS] for own in medians.values()]).T
        ahead, speed = (ours >= theirs).sum(), [row["times as fast"] for row in rows]
        close = ahead >= len(rows) - 2 and (ours >= 0.98 * theirs).all()
        print(f"At least pymoo's on {ahead} of {len(rows)}.", end=" ")
        print(f"On all but two, and there within 2%: {verdict(close)}.")
        print(f"From {min(speed):.1f} to {max(speed):.1f} times as fast.", end=" ")
        print(f"At least 10 on each: {verdict(min(speed) >= 10)}.")


def main():
    parser = argparse.ArgumentParser(
        "python -m experiments.fronts",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--problems", nargs="+", choices=CASES, default=list(CASES))
    add("--solvers", nargs="+", choices=(*SOLVERS, "unpolished"), default=SOLVERS)
    add("--seeds", type=int, default=5, help="default: 5")
    add("--evaluations", type=int, default=25_000, help="default: 25,000")
    records.add_option(parser)
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.evaluations) < 1:
        parser.error("--seeds and --evaluations must be at least 1")
    require(parser, "pymoo", "moocore")
    jax.config.update("jax_enable_x64", True)
    found = records.Records(arguments.csv, Run, MEASURES)
    medians = {problem: {} for problem in arguments.problems}
    for problem, own in medians.items():
        for solver in arguments.solvers:
            runs = [Run(solver, problem, s, arguments.evaluations) for s in range(arguments.seeds)]
            for run in runs:
                if run not in found:
                    found.add(run, measured(*run))
                    print(*run[:3], f"{found[run]['hypervolume']:.4f}", file=sys.stderr)
            own[solver] = summary([list(found[run].values()) for run in runs])
    report(medians)


if __name__ == "__main__":
    main()
