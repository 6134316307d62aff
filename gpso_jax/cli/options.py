"""The options of a search. Nothing here needs JAX, so that asking for help is quick."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from gpso_jax.cli.process import BadInput


class Settings(NamedTuple):
    """The options of a search."""

    seed: int = 0
    time_limit: float | None = None
    max_evaluations: int | None = None
    progress: bool = False
    jump: bool = False
    """Whether a `.sol` file uses the code by which JuMP knows a feasible point."""
    lanes: int = 1


def seed(text: str) -> int:
    """Parse a seed."""
    return _whole(text, 0, 2**32 - 1)


def count(text: str) -> int:
    """Parse a number of evaluations."""
    return _whole(text, 1, 10**15)


def seconds(text: str) -> float:
    """Parse a time limit."""
    if not _number(text) > 0:
        raise argparse.ArgumentTypeError(f"must be a number of seconds above 0, not {text!r}")
    return _number(text)


def _whole(text: str, least: int, most: int) -> int:
    value = _number(text)
    if not (least <= value <= most and value.is_integer()):
        raise argparse.ArgumentTypeError(
            f"must be a whole number from {least} to {most}, not {text!r}"
        )
    return int(value)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _switch(text: str) -> bool:
    if text.lower() not in ("0", "1", "false", "true"):
        raise argparse.ArgumentTypeError(f"must be 0 or 1, not {text!r}")
    return text.lower() in ("1", "true")


_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "seed": (seed, "the random seed (default 0)"),
    "time_limit": (seconds, "stop this many seconds after the process started"),
    "max_evaluations": (count, "evaluate at most this many points"),
    "lanes": (count, "searches side by side (default 1)"),
    "progress": (_switch, "1 shows a progress bar (default 0)"),
    "jump": (_switch, "1 reports a feasible point with code 100, which JuMP loads (default 0)"),
}
"""Those of `gpso STUB -AMPL`, each a field of `Settings`."""

_ALIASES = {"timelimit": "time_limit", "timelim": "time_limit"}


def list_options() -> str:
    """The answer to `gpso -=`."""
    return "\n".join(f"{name:<17}{text}" for name, (_, text) in _OPTIONS.items())


def parse_options(text: str) -> Settings:
    """Read options written as `name=value` or `name value`. The last of a name counts."""
    words = re.findall(r"""[^\s="']+""", text)
    chosen = {}
    for index in range(0, len(words), 2):
        name = _ALIASES.get(words[index].lower(), words[index].lower())
        if name not in _OPTIONS:
            raise BadInput(f"unknown option {name!r}. The options are {', '.join(_OPTIONS)}.")
        if index + 1 == len(words):
            raise BadInput(f"option {name} needs a value.")
        try:
            chosen[name] = _OPTIONS[name][0](words[index + 1])
        except argparse.ArgumentTypeError as error:
            raise BadInput(f"option {name} {error}.") from None
    return Settings(**chosen)
