"""`gpso STUB -AMPL`: the protocol by which AMPL, Pyomo and JuMP call a solver."""

import argparse
import os
from pathlib import Path

from gpso_jax.algebraic.nl.solution import solution_text
from gpso_jax.cli.answer import Answer, find_answer
from gpso_jax.cli.options import parse_options
from gpso_jax.cli.process import BadInput
from gpso_jax.run.result import Status
from gpso_jax.version import __version__

# Callers read 0-199 as "optimal" and 200-299 as "infeasible", and a search proves neither.
# 400-499 is "stopped at a limit", which loads the point; 500-599 is "failure", which does not.
_STOPPED = 400
# AMPL's own table has these three as interrupt, time and iterations. Programs rely on ours.
_LIMITS = {Status.TIME_LIMIT: 401, Status.MAX_EVALUATIONS: 402, Status.INTERRUPTED: 403}
_NOT_FOUND = 500

# JuMP takes a point for feasible only with a code below 200, or with this phrase in the message.
_UNPROVEN = 100
_TIMED_OUT = "time limit, feasible solution"


def run(arguments: argparse.Namespace) -> int:
    """Solve STUB.nl and write STUB.sol. The exit code is 0 whenever that file is written."""
    # `-s` asks for the .sol file, which is always written.
    words = [word for word in arguments.words if word not in ("-AMPL", "-s")]
    if not words:
        raise BadInput("the model is missing: gpso STUB -AMPL [name=value ...].")
    stub = words[0].removesuffix(".nl")
    settings = parse_options(" ".join([os.environ.get("gpso_options", ""), *words[1:]]))  # noqa: SIM112
    answer = find_answer(Path(f"{stub}.nl"), settings, arguments.began)
    message = _message(answer)
    text = solution_text(answer.model, answer.x, message, _code(answer, settings.jump))
    # ASCII, because callers read the file in whatever encoding their system has.
    Path(f"{stub}.sol").write_text(text, "ascii", "backslashreplace")
    print(message)
    return 0


def _code(answer: Answer, jump: bool) -> int:
    if not answer.verdict.feasible:
        return _NOT_FOUND
    return _UNPROVEN if jump else _LIMITS.get(answer.status, _STOPPED)


def _message(answer: Answer) -> str:
    verdict = answer.verdict
    timed_out = verdict.feasible and answer.status == Status.TIME_LIMIT
    lines = [
        f"gpso {__version__}: {answer.message}",
        f"Objective {verdict.objective:.10g}, violation {verdict.violation:.3g}, "
        f"{answer.evaluations} evaluations.",
        *([f"Status: {_TIMED_OUT}."] if timed_out else []),
        *(f"Violated by {miss:.3g}: {name}" for name, miss in answer.worst()),
        *answer.assumptions,
    ]
    return "\n".join(lines)
