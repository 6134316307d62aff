"""Reading the checkpoints of earlier formats, and of runs under another budget."""

import re
from typing import Any

FORMAT_1_IDENTITY = {"number of lanes": 1}
"""What format 1 left unsaid about a run."""

OPTIONAL = re.compile(r"best\.constraints|.*\.noise\.(width|suspected)")
"""Arrays that a file may lack. They start as in a new run."""

_POPULATION = re.compile(r"(^|\.)((swarm|memory)(\..*)?)$")
_RUN = re.compile(r"best\..*|seed|steps|improved_at|failures")


def from_format_1(arrays: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """The arrays of today's format, given those of a new run that starts at the best point.

    Format 1 had one population, under the names `swarm` and `memory`. That and the run's own
    arrays carry over, and every other searcher starts afresh.
    """
    migrated = dict(fresh)
    for name in fresh:
        if _RUN.fullmatch(name):
            migrated[name] = arrays.get(name)
        elif found := _POPULATION.search(name):
            migrated[name] = arrays.get(found[2])
    return migrated


def from_other_parts(arrays: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """The same for a run of other searchers, of which only the run's own arrays carry over."""
    return fresh | {name: arrays.get(name) for name in fresh if _RUN.fullmatch(name)}
