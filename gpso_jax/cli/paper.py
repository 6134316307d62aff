"""Run the paper's experiment, and write its tables and figures."""

import argparse
import importlib
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from gpso_jax import BBPSO, BBPSOGJ, GPSO, PSOT7, PSOT8, Sweep, suites, sweep
from gpso_jax.backend.compiling import WHOLE_KERNELS, fills_the_cores, options_of
from gpso_jax.backend.devices import mesh_of
from gpso_jax.cli import paper_report
from gpso_jax.cli.process import BadInput
from gpso_jax.engine.run import key_data

_BASELINES = PSOT7(), PSOT8(), BBPSO(), BBPSOGJ()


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
def on_functions(key: Any) -> Sweep:
    """The sweep behind Table 1, at the paper's settings."""
    functions = [suites.function(name, dimensions=100) for name in suites.FUNCTIONS]
    algorithms = [*_BASELINES, GPSO(max_velocity=0.1)]
    return sweep(functions, algorithms, key=key, population=40, **_sizes())


@jax.jit
def on_cases(key: Any) -> Sweep:
    """That behind Table 3. It is so brief that spreading it over devices would not pay."""
    cases = [suites.example(name) for name in ("1", "2*", "3*", "4")]
    algorithms, first = [*_BASELINES, GPSO()], jax.devices()[:1]
    return sweep(cases, algorithms, key=key, devices=first, population=80, **_sizes())


def _sizes() -> dict[str, Any]:
    """A CPU is told its usual chunk, which spares it the trace of an accelerator's form."""
    return {"runs": 50, "iterations": 100, "chunk": 1 if jax.default_backend() == "cpu" else None}


def run(arguments: argparse.Namespace) -> int:
    """Carry out the command, and return its exit status."""
    out, seed = arguments.out, arguments.seed
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK | os.X_OK):  # Better found now than after the computation.
        raise BadInput(f"cannot write to {out}.")
    start = time.perf_counter()

    def say(message: str) -> None:
        print(f"[{time.perf_counter() - start:4.1f} s] {message}", file=sys.stderr, flush=True)

    key, options = key_data(seed), options_of(*[WHOLE_KERNELS] * fills_the_cores(mesh_of(None)))

    def finished(lowered: Any) -> Sweep:
        return jax.device_get(lowered.compile(options)(key))

    devices = f"{jax.device_count()} {jax.default_backend()} device(s)"
    say(f"Running 5 algorithms 50 times on 9 functions and 4 cases, on {devices}")
    # XLA compiles and runs outside the interpreter's lock, which leaves that free to trace the
    # second sweep, to import and to draw.
    pool = ThreadPoolExecutor(2)
    try:
        sweeps = [pool.submit(finished, each.lower(key)) for each in (on_functions, on_cases)]
        for name in ("scipy.special", "matplotlib.figure", "matplotlib.backends.backend_agg"):
            importlib.import_module(name)
        text = paper_report.write(out, [each.result for each in sweeps], seed, arguments.format)
    finally:
        pool.shutdown(wait=False)
    print(f"\n{text}\n", flush=True)
    say(f"Done: see {out / 'report.md'}")
    return 0
