"""`gpso solve MODEL.nl`: search a model and print the answer."""

import argparse
import json
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpso_jax.cli.options import Settings, count, seconds, seed

if TYPE_CHECKING:
    from gpso_jax.cli.answer import Answer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.epilog = "Exit code 0: a feasible point was found; 1: none was found; 2: bad input."
    parser.add_argument("model", type=Path, metavar="MODEL.nl", help="a text or binary .nl file")
    parser.add_argument("--json", action="store_true", help="print the answer as one JSON object")
    parser.add_argument("--seed", type=seed, default=0, metavar="N", help="default: 0")
    parser.add_argument(
        "--time-limit",
        type=seconds,
        metavar="S",
        help="stop S seconds after the process started, if the search has not stopped by itself",
    )
    parser.add_argument(
        "--max-evaluations", type=count, metavar="N", help="evaluate at most N points"
    )
    parser.add_argument(
        "--lanes",
        type=count,
        default=1,
        metavar="K",
        help="run K searches side by side, spread over the cores (default: 1)",
    )
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar on standard error (default: if that is a terminal)",
    )


def run(arguments: argparse.Namespace) -> int:
    """Carry out the command and give its exit code."""
    from gpso_jax.cli.answer import find_answer  # Not at the top: `--help` needs no JAX.

    progress = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    limits = arguments.time_limit, arguments.max_evaluations
    settings = Settings(arguments.seed, *limits, progress, lanes=arguments.lanes)
    answer = find_answer(arguments.model, settings, arguments.began)
    elapsed = time.monotonic() - arguments.began
    print(as_json(answer, elapsed) if arguments.json else as_text(answer, elapsed))
    return 0 if answer.verdict.feasible else 1


def as_json(answer: "Answer", elapsed: float) -> str:
    """The answer as strict JSON, with null for numbers that are not finite."""
    fields = {
        "x": [_finite(value) for value in answer.x.tolist()],
        "objective": _finite(answer.verdict.objective),
        "violation": _finite(answer.verdict.violation),
        "feasible": answer.verdict.feasible,
        "status": answer.status.name.lower(),
        "evaluations": answer.evaluations,
        "seconds": round(elapsed, 3),
        "message": answer.message,
        "names": answer.model.variable_names,
        "worst": [{"name": name, "violation": _finite(miss)} for name, miss in answer.worst()],
        "assumptions": answer.assumptions,
    }
    return json.dumps(fields, allow_nan=False)


def as_text(answer: "Answer", elapsed: float) -> str:
    """The answer for a person, with the outcome last, where a long list cannot push it away."""
    from gpso_jax.table import Table  # Not at the top: it needs NumPy.

    model, verdict = answer.model, answer.verdict
    sense = "maximize" if model.maximize else "minimize"
    values = zip(model.variable_names, answer.x, strict=True)
    misses = [(name, f"{v:.3g}" if math.isfinite(v) else "undefined") for name, v in answer.worst()]
    tables = [
        Table(({"Variables": name, "": value} for name, value in values), digits=10),
        Table({"Largest violations": name, "": miss} for name, miss in misses),
    ]
    lines = [f"{table}\n" for table in tables if len(table)]
    if answer.assumptions:
        lines += ["Assumptions", *(f"  {sentence}" for sentence in answer.assumptions), ""]
    return "\n".join(
        [
            *lines,
            answer.message,
            f"  objective    {verdict.objective:.10g} (to {sense})",
            f"  violation    {verdict.violation:.3g}",
            f"  evaluations  {answer.evaluations:,} in {elapsed:.1f} s",
        ]
    )


def _finite(value: float) -> Any:
    return value if math.isfinite(value) else None
