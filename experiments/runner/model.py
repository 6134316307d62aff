"""What a set of problems must say about itself."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np


class Run(NamedTuple):
    """All that tells one run from another. `budget` is in the unit of the set."""

    set: str
    problem: str
    solver: str
    seed: int
    budget: int


class Selection(NamedTuple):
    """A part of a set. An empty field stands for the set's own."""

    problems: tuple[str, ...] = ()
    """Patterns, each for a whole name or for one of its parts between hyphens."""
    seeds: int | None = None
    budget: int | None = None


class Score(NamedTuple):
    """A number for each run, whose mean `check` watches."""

    name: str
    of: Callable[[dict], float]
    higher_is_better: bool
    resolution: float
    """A change of the mean that is too small to matter, however little the seeds scatter."""


class Set(NamedTuple):
    """Problems with a budget, and the rules by which solvers are judged on them."""

    note: str
    """The rules, as they are printed above the table."""
    tasks: Callable[..., Mapping]
    """Gives a task for each problem's name. With `needs_models`, it is given their folder."""
    measure: Callable[..., dict]
    """`measure(task, run)` makes one run, and gives its numbers by name."""
    columns: Callable[[list[dict]], dict]
    """Gives a table's cells from some runs, each a dict of its `Run` fields and its numbers."""
    budget: int
    seeds: int
    tiny: Selection
    """The least that exercises the set's code."""
    sample: Selection | None = None
    """What `check` runs. It needs at least two seeds."""
    scores: tuple[Score, ...] = ()
    solvers: tuple[str, ...] = ("gpso",)
    """Those that run unless others are named. `check` watches the first."""
    peers: Mapping[str, str] = {}
    """The module that each peer needs."""
    variants: tuple[str, ...] = ()
    """Solvers of ours that only this set knows."""
    any_algorithm: bool = True
    """Whether `measure` takes all the labels of `solvers.py`, or of those only `gpso`."""
    needs: tuple[str, ...] = ()
    needs_models: bool = False
    group: Callable[[str], str] = str
    """The row of the table that a problem belongs to."""
    total: bool = False
    """Whether the table ends with a row for all problems together."""
    ratios: tuple[str, ...] = ()
    """The columns that are also shown as multiples of the first solver's."""
    timed: bool = False
    """Whether the results depend on the clock, so that peers run every time and are not stored."""


def values(runs, name):
    """One measure of the runs that have it."""
    return np.array([run[name] for run in runs if run.get(name) is not None], float)


def median(runs, name):
    """The median of one measure, or None if no run has it."""
    found = values(runs, name)
    return float(np.median(found)) if len(found) else None


SOLVED = Score("solved (%)", lambda run: 100 * run["solved"], True, 0.1)
EVALUATIONS = Score("log2 evaluations", lambda run: np.log2(run["evaluations"]), False, 0.1)
