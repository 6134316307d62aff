"""Run the paper's experiment, and write its tables and figures."""

import argparse
import importlib
import os
import sys
import threading
import time
from pathlib import Path
from typing import Any

import jax

from gpso_jax import BBPSO, BBPSOGJ, GPSO, PSOT7, PSOT8, Evaluation, Problem, Sweep, suites, sweep
from gpso_jax.backend.compiling import WHOLE_KERNELS, fills_the_cores, options_of
from gpso_jax.backend.devices import mesh_of
from gpso_jax.cli import paper_report
from gpso_jax.cli.process import BadInput
from gpso_jax.engine.run import key_data
from gpso_jax.suites.examples import SPACE_2, example_2_reduced


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("paper-results"),
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    parser.add_argument(
        "--format",
        choices=("png", "pdf", "svg"),
        default="png",
        help="of the figures (default: %(default)s)",
    )


@jax.jit
def experiment(key: Any) -> tuple[Sweep, Sweep]:
    """The sweeps behind Tables 1 and 3, at the paper's settings."""
    baselines = [PSOT7(), PSOT8(), BBPSO(), BBPSOGJ()]
    functions = [suites.function(name, dimensions=100) for name in suites.FUNCTIONS]
    cases = [suites.example(name) for name in ("1", "2*", "3*", "4")]
    cases[1] = _like_case_1(cases[1])
    size: dict[str, Any] = {"key": key, "runs": 50, "iterations": 100}
    return (
        sweep(functions, [*baselines, GPSO(max_velocity=0.1)], population=40, **size),
        sweep(cases, [*baselines, GPSO()], population=80, **size),
    )


def _like_case_1(case: Problem) -> Problem:
    """Case 2* with case 1's variable names and an idle second constraint.

    Its runs are the same, but the two cases share a loop, which saves seconds of compilation.
    """
    space = {"x": SPACE_2["x1"], "y": SPACE_2["y"]}
    return Problem(_padded_case_2, space, name=case.name, optimum=case.optimum)


def _padded_case_2(point: Any) -> Evaluation:
    value, ineq, _ = example_2_reduced({"x1": point["x"], "y": point["y"]})
    return Evaluation(value, [ineq, -1.0])


def run(arguments: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    out, seed = arguments.out, arguments.seed
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK | os.X_OK):  # Better found now than after the computation.
        raise BadInput(f"cannot write to {out}.")
    start = time.perf_counter()

    def say(message: str) -> None:
        print(f"[{time.perf_counter() - start:4.1f} s] {message}", file=sys.stderr, flush=True)

    key = key_data(seed)
    say("Compiling the experiment into one program")
    lowered = experiment.lower(key)
    # XLA compiles outside the interpreter's lock, which leaves it free for slow imports.
    importer = threading.Thread(target=_import_ahead)
    importer.start()
    program = lowered.compile(options_of(*[WHOLE_KERNELS] * fills_the_cores(mesh_of(None))))
    devices = f"{jax.device_count()} {jax.default_backend()} device(s)"
    say(f"Running 5 algorithms 50 times on 9 functions and 4 cases, on {devices}")
    functions, cases = jax.device_get(program(key))
    importer.join()
    say("Writing the tables and drawing the figures")
    text = paper_report.write(out, functions, cases, seed, arguments.format)
    print(f"\n{text}\n", flush=True)
    say(f"Done: see {out / 'report.md'}")
    return 0


def _import_ahead() -> None:
    for name in ("scipy.stats", "matplotlib.figure", "matplotlib.backends.backend_agg"):
        importlib.import_module(name)
