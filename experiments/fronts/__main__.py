"""Hypervolume and time of `pareto` and of pymoo's NSGA-II or NSGA-III, in 64 bits.

    python -m experiments.fronts --csv fronts.csv
    python -m experiments.fronts --problems zdt4 osy --solvers ours unpolished

Times leave out the first run on each problem, which compiles. The file holds each run, and runs
that it holds are not made again: remove our rows after changing the solver.
"""

import argparse
import csv
import sys
import time
from pathlib import Path

import jax
import numpy as np

from experiments.fronts.problems import CASES
from experiments.peers import require
from experiments.tables import show, verdict

SOLVERS = ("ours", "pymoo")
KEYS = ("solver", "problem", "seed", "evaluations")
MEASURES = ("hypervolume", "seconds", "cpu_seconds")


def read(path):
    if path is None or not path.exists():
        return {}
    with path.open(newline="") as file:
        return {
            (row["solver"], row["problem"], int(row["seed"]), int(row["evaluations"])): [
                float(row[measure]) for measure in MEASURES
            ]
            for row in csv.DictReader(file)
        }


def append(path, row):
    with path.open("a", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([row] if file.tell() else [KEYS + MEASURES, row])


def measured(solver, problem, seed, evaluations):
    from experiments.fronts import solvers

    wall, cpu = time.perf_counter(), time.process_time()
    x = getattr(solvers, solver)(problem, seed, evaluations)
    times = time.perf_counter() - wall, time.process_time() - cpu
    return [solvers.hypervolume(problem, x), *times]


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
    add("--csv", type=Path, help="add each run to this file, and skip those that it holds")
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.evaluations) < 1:
        parser.error("--seeds and --evaluations must be at least 1")
    require(parser, "pymoo", "moocore")
    jax.config.update("jax_enable_x64", True)
    found, medians = read(arguments.csv), {problem: {} for problem in arguments.problems}
    for problem, own in medians.items():
        for solver in arguments.solvers:
            runs = [(solver, problem, s, arguments.evaluations) for s in range(arguments.seeds)]
            for run in runs:
                if run not in found:
                    found[run] = measured(*run)
                    print(*run[:3], f"{found[run][0]:.4f}", file=sys.stderr)
                    if arguments.csv:
                        append(arguments.csv, (*run, *found[run]))
            own[solver] = summary([found[run] for run in runs])
    report(medians)


if __name__ == "__main__":
    main()
