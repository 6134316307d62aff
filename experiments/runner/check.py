"""See whether the recommended solver has fallen below its stored baseline.

    python -m experiments check
    python -m experiments check fronts costly-a

This runs a sample of each set that is judged by evaluations. A score has fallen if its mean is
worse than the baseline's by more than the seeds' scatter allows: by Welch's one-sided test at 0.5%,
with the variance taken within each problem. The exit code is then 1, as it is if a run fails
or if every set is skipped.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import stats

from experiments.runner import execution, store
from experiments.runner.arguments import add_shared_arguments
from experiments.runner.tables import grouped, show
from experiments.sets import SETS

LEVEL = 0.005
"""The chance that one score seems to have fallen when only the random numbers have changed."""
_NAMED_PROBLEMS = 3


class Comparison(NamedTuple):
    """One score's means over problems and seeds."""

    baseline: float
    now: float
    allowed: float
    """The largest change that the seeds' scatter explains."""
    verdict: str
    worst: list[str]
    """The problems that lost most, the greatest loss first."""


def add_arguments(parser):
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"default: {' '.join(_sampled())}")
    parser.add_argument("--store", action="store_true", help="make these runs the new baseline")
    add_shared_arguments(parser, jobs=2)


def main(arguments):
    plans = {name: own for name in arguments.sets or _sampled() if (own := _plan(name, arguments))}
    runs = [run for own in plans.values() for run in own]
    outcomes = execution.measured(runs, arguments.models, arguments.jobs)
    rows, bad = [], []
    for name, own in plans.items():
        found = dict(itertools.islice(outcomes, len(own)))
        if None in found.values():
            bad.append(f"{name} (a run failed)")
        elif arguments.store:
            store.write(baseline_of(name), {run: store.without_times(found[run]) for run in found})
            print(f"Stored {len(found)} runs of {name}.", flush=True)
        else:
            rows += _rows(name, store.read(baseline_of(name)), found)
    outcomes.close()
    if rows:
        show("Against the baseline", rows)
    bad += [f"{row['set']} ({row['score']})" for row in rows if row["verdict"] == "FELL"]
    if bad:
        print(f"Fallen or failed: {', '.join(bad)}.")
    elif not arguments.store:
        print("Nothing has fallen." if rows else "Nothing was compared.")
    return 1 if bad or not plans else 0


def compare(score, baseline, now):
    """Compare two lists of the same runs by one score."""
    old, new = (grouped(runs, lambda run: run["problem"]) for runs in (baseline, now))
    scores = np.array(
        [[[*map(score.of, runs[name])] for name in old] for runs in (old, new)], float
    )
    _, problems, seeds = scores.shape
    variances = scores.var(axis=2, ddof=1) / seeds / problems**2
    allowed = score.resolution
    if variances.any():
        freedom = variances.sum() ** 2 / (variances**2).sum() * (seeds - 1)  # Satterthwaite's.
        allowed = max(allowed, stats.t.isf(LEVEL, freedom) * variances.sum() ** 0.5)
    means = scores.mean(axis=2)
    gains = (means[1] - means[0]) * (1 if score.higher_is_better else -1)
    # Written so that a score which is not a number has fallen.
    verdict = "rose" if gains.mean() > allowed else "held" if gains.mean() >= -allowed else "FELL"
    worst = [name for gain, name in sorted(zip(gains, old, strict=True)) if gain < -allowed]
    return Comparison(*means.mean(axis=1), allowed, verdict, worst[:_NAMED_PROBLEMS])


def _sampled():
    return [name for name, chosen in SETS.items() if chosen.sample]


def baseline_of(name):
    """The file that holds a set's baseline."""
    return store.RESULTS / "baseline" / f"{name}.csv"


def _plan(name, arguments):
    if not execution.runnable(name, arguments.models):
        return []
    if name not in _sampled():
        raise SystemExit(f"{name} has no sample. These have: {', '.join(_sampled())}.")
    runs = execution.planned(name, SETS[name].solvers[:1], SETS[name].sample, arguments.models)
    if not runs:
        print(f"Skipped {name}: {arguments.models} has none of the models of its sample.\n")
    elif not (arguments.store or store.read(baseline_of(name)).keys() >= set(runs)):
        print(f"Skipped {name}, whose baseline lacks runs of its sample. Make it with --store.\n")
        return []
    return runs


def _rows(name, baseline, found):
    old, new = ([run._asdict() | source[run] for run in found] for source in (baseline, found))
    same = all(store.without_times(found[run]) == baseline[run] for run in found)
    for score in SETS[name].scores:
        result = compare(score, old, new)
        yield {
            "set": name,
            "score": score.name,
            "baseline": result.baseline,
            "now": result.now,
            "scatter allows": result.allowed,
            "verdict": "identical" if same else result.verdict,
            "lost most": " ".join(result.worst),
        }
