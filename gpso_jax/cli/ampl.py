"""`gpso STUB -AMPL`: the protocol by which AMPL, Pyomo and JuMP call a solver."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpso_jax.ampl.solution import solution_text
from gpso_jax.cli.answer import Answer, Settings, count, find_answer, seconds, seed
from gpso_jax.cli.process import BadInput
from gpso_jax.drivers.result import Status
from gpso_jax.version import __version__

# Callers read 0-199 as "optimal" and 200-299 as "infeasible", and a search proves neither.
# 400-499 is "stopped at a limit", which loads the point; 500-599 is "failure", which does not.
_STOPPED = 400
_LIMITS = {Status.TIME_LIMIT: 401, Status.MAX_EVALUATIONS: 402, Status.INTERRUPTED: 403}
_NOT_FOUND = 500


def _switch(text: str) -> bool:
    if text.lower() not in ("0", "1", "false", "true"):
        raise argparse.ArgumentTypeError(f"must be 0 or 1, not {text!r}")
    return text.lower() in ("1", "true")


_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "seed": (seed, "the random seed (default 0)"),
    "time_limit": (seconds, "stop this many seconds after the process started"),
    "max_evaluations": (count, "evaluate at most this many points"),
    "progress": (_switch, "1 shows a progress bar (default 0)"),
}
_ALIASES = {"timelimit": "time_limit", "timelim": "time_limit"}


def run(arguments: argparse.Namespace) -> int:
    """Solve STUB.nl and write STUB.sol. The exit code is 0 whenever that file is written."""
    if arguments.words == ["-="]:
        print("\n".join(f"{name:<17}{text}" for name, (_, text) in _OPTIONS.items()))
        return 0
    # `-s` asks for the .sol file, which is always written.
    words = [word for word in arguments.words if word not in ("-AMPL", "-s")]
    if not words:
        raise BadInput("the model is missing: gpso STUB -AMPL [name=value ...].")
    stub = words[0].removesuffix(".nl")
    settings = parse_options(" ".join([os.environ.get("gpso_options", ""), *words[1:]]))  # noqa: SIM112
    answer = find_answer(Path(f"{stub}.nl"), settings, arguments.began)
    message = _message(answer)
    text = solution_text(answer.model, answer.x, message, _code(answer))
    # ASCII, because callers read the file in whatever encoding their system has.
    Path(f"{stub}.sol").write_text(text, "ascii", "backslashreplace")
    print(message)
    return 0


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


def _code(answer: Answer) -> int:
    return _LIMITS.get(answer.status, _STOPPED) if answer.verdict.feasible else _NOT_FOUND


def _message(answer: Answer) -> str:
    verdict = answer.verdict
    lines = [
        f"gpso {__version__}: {answer.message}",
        f"Objective {verdict.objective:.10g}, violation {verdict.violation:.3g}, "
        f"{answer.evaluations} evaluations.",
        *(f"Violated by {miss:.3g}: {name}" for name, miss in answer.worst()),
        *answer.assumptions,
    ]
    return "\n".join(lines)
