"""Compare solvers on sets of problems, each with its defaults and in 64 bits.

    python -m experiments run examples cec2020
    python -m experiments run costly-a --problems smooth --solvers gpso gpso-pending4 cobyqa
    python -m experiments run bbob40 --problems f15 f17 --solvers gpso gpso:population=200 CMAES

Our solvers are `gpso`, its variants and the plain algorithms by name. After a colon come their
fields, `population` or `lanes`. They run every time. A peer that is compared by evaluations runs
once: its results are kept in experiments/results/peers, without their times.
"""

import importlib
import textwrap
from pathlib import Path

from experiments import solvers
from experiments.runner import execution, store
from experiments.runner.arguments import add_shared_arguments, positive
from experiments.runner.model import Selection
from experiments.runner.tables import show, summary
from experiments.sets import SETS


def add_arguments(parser):
    add = parser.add_argument
    add("sets", nargs="+", metavar="SET", help="see below")
    add("--solvers", nargs="+", help="default: gpso and the set's main peers")
    add("--problems", nargs="+", help="names, their parts or patterns, such as f15, noise or 'HS*'")
    add("--seeds", type=positive, help="use the first N (default: the set's own number)")
    add("--budget", type=positive, help="in place of the set's own, and in its unit")
    add("--by-problem", action="store_true", help="give each problem a row of its own")
    add("--fresh", action="store_true", help="run stored peers again, as their times need")
    add("--tiny", action="store_true", help="only enough to see that the set runs; stores nothing")
    add("--csv", type=Path, help="keep every run here, and skip those that the file holds")
    add_shared_arguments(parser, jobs=1)
    parts = [_described(name, chosen) for name, chosen in SETS.items()]
    parts.append(f"variants of gpso: {', '.join(solvers.VARIANTS)}")
    parser.epilog = "\n\n".join(textwrap.fill(part, 100, subsequent_indent="  ") for part in parts)


def main(arguments):
    names = [name for name in arguments.sets if execution.runnable(name, arguments.models)]
    plans = {name: _plan(name, arguments) for name in names}
    failed = [name for name, runs in plans.items() if runs and not _compare(name, runs, arguments)]
    if failed:
        raise SystemExit(f"Solvers are left out where a run failed: {', '.join(failed)}.")


def _described(name, chosen):
    others = [*chosen.variants, *chosen.peers]
    own = f" Its own solvers: {', '.join(others)}." if others else ""
    return f"{name}: {chosen.note.format(budget=chosen.budget)}{own}"


def _plan(name, arguments):
    chosen, labels = SETS[name], arguments.solvers or SETS[name].solvers
    for label in labels:
        _check_label(name, label)
    given = Selection(arguments.problems, arguments.seeds, arguments.budget)
    if arguments.tiny:
        given = Selection(*(own or tiny for own, tiny in zip(given, chosen.tiny, strict=True)))
    runs = execution.planned(name, labels, given, arguments.models)
    if not runs:
        raise SystemExit(f"No problem of {name} matches {' '.join(given.problems)}.")
    return runs


def _check_label(name, label):
    chosen = SETS[name]
    own = ["gpso", *chosen.variants, *chosen.peers]
    if label.partition(":")[0] in chosen.peers or label in own:
        return
    if not chosen.any_algorithm:
        raise SystemExit(f"{name} has no solver {label!r}, only {', '.join(own)}.")
    try:
        solvers.arguments_of(label)
    except (NameError, SyntaxError, TypeError, ValueError) as error:
        raise SystemExit(f"{label}: {error}. {name} also has {', '.join(own)}.") from None


def _compare(name, runs, arguments):
    """Make the runs that no file holds, print the table, and say whether all succeeded."""
    chosen, path = SETS[name], store.RESULTS / "peers" / f"{name}.csv"
    stores = not (chosen.timed or arguments.tiny)
    peers = store.read(path) if stores else {}
    kept = store.read(arguments.csv) if arguments.csv else {}
    found = ({} if arguments.fresh else peers) | kept
    missing = [run for run in runs if run not in found]
    modules = {run.solver: chosen.peers.get(run.solver.partition(":")[0]) for run in missing}
    absent = [s for s, module in modules.items() if module and not execution.available(s, [module])]
    missing = [run for run in missing if run.solver not in absent]
    for run, measures in execution.measured(missing, arguments.models, arguments.jobs):
        if measures is None:
            continue
        found[run] = kept[run] = measures
        if arguments.csv:
            store.write(arguments.csv, kept)
        if stores and (module := modules[run.solver]):
            version = getattr(importlib.import_module(module), "__version__", None)
            peers[run] = store.without_times(measures) | {"version": version}
            store.write(path, peers)
    # A solver is shown only with all of its runs, or its figures would be of other problems.
    incomplete = {run.solver for run in runs if run not in found}
    if rows := [run._asdict() | found[run] for run in runs if run.solver not in incomplete]:
        layout = chosen._replace(group=str) if arguments.by_problem else chosen
        note = f"{chosen.note.format(budget=runs[0].budget)} Seeds: {runs[-1].seed + 1}."
        show(name, summary(layout, rows), note)
    return incomplete <= set(absent)
