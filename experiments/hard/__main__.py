"""Hard black boxes: we and the strongest general solvers, each with its defaults, in 64 bits.

    python -m experiments.hard bbob40 gtop --jobs 2 --csv hard.csv
    python -m experiments.hard bbob40 --problems f15 f17 --solvers gpso gpso:population=200 CMAES

Ours are `gpso`, the variants of `experiments.ablation`, and the plain algorithms by name. After a
colon come their fields, `population` or `lanes`. Peers for C functions: cma (pycma with growing
restarts), fcmaes, ARRDE, LSRTDE. For JAX functions, evosax's: CMA_ES, Sep_CMA_ES, SNES, Open_ES.
"""

import argparse
import sys

from experiments import records
from experiments.hard import scores
from experiments.hard.sets import SETS, Run, measured, tasks_of
from experiments.hard.solvers import PEERS, arguments_of, parse
from experiments.peers import require
from experiments.tables import show

MEASURES = ("value", "evaluations", "cpu_seconds", "bytes")


def planned(name, arguments):
    """The runs of a set, with those that share a compiled program next to each other."""
    chosen = SETS[name]
    return [
        Run(name, solver, problem, seed, arguments.evaluations or task.evaluations)
        for solver in arguments.solvers or chosen.solvers
        for problem, task in tasks_of(name, arguments.instances).items()
        if not arguments.problems or {problem, *problem.split("-")} & set(arguments.problems)
        for seed in range(arguments.seeds or chosen.seeds)
    ]


def report(name, runs, found, by_function):
    chosen, own = SETS[name], {}
    for run in runs:
        own.setdefault(run.solver, []).append(run._asdict() | found[run])
    rows = [
        {"solver": solver, "runs": len(rows)}
        | chosen.score(rows)
        | {"CPU seconds": round(sum(row["cpu_seconds"] for row in rows))}
        for solver, rows in own.items()
    ]
    show(name, rows, f"{chosen.note} At most {runs[0].budget:,} evaluations.")
    if by_function and chosen.score is scores.targets_by_group:
        shares = {solver: scores.targets_by_function(rows) for solver, rows in own.items()}
        functions = next(iter(shares.values()))
        rows = [{"function": f} | {s: round(shares[s][f]) for s in shares} for f in functions]
        show(f"{name} by function", rows)


def check(parser, name, runs):
    if not runs:
        parser.error(f"{name} has none of these problems, only {list(tasks_of(name, 1))}")
    require(parser, *SETS[name].needs)
    for label in dict.fromkeys(run.solver for run in runs):
        try:
            solver = parse(label)[0]
            if solver in SETS[name].peers:
                require(parser, PEERS[solver])
            elif solver in PEERS:
                parser.error(f"{solver} cannot run {name}, whose peers are {SETS[name].peers}")
            else:
                arguments_of(label)
        except (NameError, SyntaxError, TypeError, ValueError) as error:
            parser.error(f"{label}: {error}")


def main():
    parser = argparse.ArgumentParser(
        "python -m experiments.hard",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sets", nargs="+", choices=SETS)
    add("--solvers", nargs="+", help="default: ours and the set's peers")
    add("--problems", nargs="+", help="names or their parts, such as f15, i2 or Cassini1")
    add("--seeds", type=int, help="use the first N (default: the set's own number)")
    add("--instances", type=int, default=3, help="of each COCO function (default: 3)")
    add("--evaluations", type=int, help="in place of the set's own budget")
    add("--jobs", type=int, default=1, help="processes; use 1 for times")
    records.add_option(parser)
    add("--by-function", action="store_true", help="add a row for each COCO function")
    arguments = parser.parse_args()
    for option in ("seeds", "instances", "evaluations", "jobs"):
        if (count := getattr(arguments, option)) is not None and count < 1:
            parser.error(f"--{option} must be at least 1")
    plans = {name: planned(name, arguments) for name in arguments.sets}
    found = records.Records(arguments.csv, Run, MEASURES)
    for name, runs in plans.items():
        check(parser, name, runs)
    for name, runs in plans.items():
        missing = [run for run in runs if run not in found]
        for run, measures in measured(missing, arguments.instances, arguments.jobs):
            found.add(run, measures)
            print(*run[:4], f"{measures['value']:.4g}", file=sys.stderr)
        report(name, runs, found, arguments.by_function)


if __name__ == "__main__":
    main()
