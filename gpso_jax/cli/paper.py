"""Run the paper's experiment, and write its tables and figures."""

import argparse
import importlib
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import jax

from gpso_jax import BBPSO, BBPSOGJ, GPSO, PSOT7, PSOT8, Sweep, suites, sweep
from gpso_jax.cli import paper_report
from gpso_jax.engine.run import key_data

CASES = ("1", "2*", "3*", "4")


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
    cases = [suites.example(name) for name in CASES]
    size: dict[str, Any] = {"key": key, "runs": 50, "iterations": 100}
    return (
        sweep(functions, [*baselines, GPSO(max_velocity=0.1)], population=40, **size),
        sweep(cases, [*baselines, GPSO()], population=80, **size),
    )


def run(arguments: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=arguments.out).close()
        _reproduce(arguments.out, arguments.seed, arguments.format)
    except BrokenPipeError:
        raise
    except OSError as error:
        print(f"gpso paper: cannot write to {arguments.out}: {error}", file=sys.stderr)
        return 2
    return 0


def _reproduce(out: Path, seed: int, figure_format: str) -> None:
    start = time.perf_counter()

    def say(message: str) -> None:
        print(f"[{time.perf_counter() - start:4.1f} s] {message}", file=sys.stderr, flush=True)

    key = key_data(seed)
    say("Compiling the experiment into one program")
    lowered = experiment.lower(key)
    # XLA compiles outside the interpreter's lock, which leaves it free for slow imports.
    importer = threading.Thread(target=_import_ahead)
    importer.start()
    program = lowered.compile()
    devices = f"{jax.device_count()} {jax.default_backend()} device(s)"
    say(f"Running 5 algorithms 50 times on 9 functions and 4 cases, on {devices}")
    functions, cases = jax.device_get(program(key))
    importer.join()
    say("Writing the tables and drawing the figures")
    text = paper_report.write(out, functions, cases, seed, figure_format)
    print(f"\n{text}\n", flush=True)
    say(f"Done: see {out / 'report.md'}")


def _import_ahead() -> None:
    for name in ("scipy.stats", "matplotlib.figure", "matplotlib.backends.backend_agg"):
        importlib.import_module(name)
