"""Scores: each function turns one solver's runs into a row of a table."""

import numpy as np

from experiments.coco import TARGETS

GROUPS = ((1, 5), (6, 9), (10, 14), (15, 19), (20, 24))
"""bbob's own: separable, mild, ill-conditioned, and rugged with and without a global trend."""


def _value(run):
    return run["value"]


def _name(run):
    return run["problem"]


def _function(run):
    return run["problem"].rpartition("-i")[0]


def medians(runs, measure=_value, column=_name):
    """The median of a measure for each problem."""
    found = {}
    for run in runs:
        found.setdefault(column(run), []).append(measure(run))
    return {name: float(np.median(values)) for name, values in found.items()}


def _share(runs):
    return 100 * float(np.mean([run["value"] <= TARGETS for run in runs])) if runs else None


def targets_by_group(runs):
    return {
        f"f{first}–{last}": _share([r for r in runs if first <= int(_function(r)[1:]) <= last])
        for first, last in GROUPS
    } | {"all": _share(runs)}


def targets_by_function(runs):
    names = sorted(set(map(_function, runs)))
    return {name: _share([run for run in runs if _function(run) == name]) for name in names}


def rewards(runs):
    return medians(runs, lambda run: -run["value"])


def evaluations_to_target(runs):
    def needed(run):
        return run["evaluations"] if run["value"] <= TARGETS[-1] else np.inf

    return medians(runs, needed, _function)


def microseconds(runs):
    return medians(runs, lambda run: 1e6 * run["cpu_seconds"] / run["evaluations"])


def growth(runs):
    row = {}
    for unit, found in (
        ("µs", microseconds(runs)),
        ("MB", medians(runs, lambda run: run["bytes"] / 1e6)),
    ):
        row |= {f"{name} ({unit})": value for name, value in found.items()}
        if len(found) == 2:
            row[f"ratio of {unit}"] = found["n10000"] / found["n1000"]
    return row
