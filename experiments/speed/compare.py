"""Time gpso_jax beside its peers, in float64 on the CPU, and print Markdown tables."""

import argparse
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

from experiments.runner.arguments import positive
from experiments.runner.tables import show
from experiments.speed.targets import judged
from experiments.speed.turns import STEADY, measure
from experiments.speed.workloads import PEERS, WORKLOADS

METHOD = """\
Contenders take turns: in *a process each*; in *one process*, each warmed just before its turn;
or as *whole processes*. Where there are two ways, a target is judged by the one that is kinder
to the peer. *Time* is the median and *range* the fastest and slowest turn; *ratio* is the time
over the first row's. *Compile* is how much longer the first call took, which is not among the
turns. *Error* is the median distance of the final objective value from the optimum. A slow
contender does part of the work, and its time is *scaled from* that. One CPU device may use
several cores. evosax's PSO does not keep to the box."""
SHARING = ("ours", "with_evosax", "accuracy", "on_host")
"""The contenders that can share a process."""


def add_arguments(parser):
    add = parser.add_argument
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    add("--repeats", type=positive, default=7, help="turns for each contender (default: 7)")
    add(
        "--patience",
        type=float,
        default=7.0,
        help="seconds of turns after which a contender gets no more (default: 7)",
    )
    add("--evox-python", type=_program, default=sys.executable, help="a Python that has EvoX")
    add("--tiny", action="store_true", help="only enough to see that everything runs")


def _program(name):
    if not shutil.which(name):
        raise argparse.ArgumentTypeError(f"{name} is not a program")
    return os.path.abspath(shutil.which(name))


def version_of(peer, evox_python):
    """The version of a peer, or None if it is missing."""
    if peer == "c":
        command = ["gcc", "-dumpfullversion"]
    else:
        code = f"from importlib.metadata import version; print(version({peer!r}))"
        command = [evox_python if peer == "evox" else sys.executable, "-c", code]
    if not shutil.which(command[0]):
        return None
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None


def describe(versions):
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    software = {"Python": platform.python_version()}
    software |= {name: importlib.metadata.version(name) for name in ("gpso-jax", "jax", "numpy")}
    software |= {"gcc" if name == "c" else name: found for name, found in versions.items() if found}
    listed = ", ".join(f"{name} {version}" for name, version in software.items())
    print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; {listed}.\n")
    for name in versions:
        if not versions[name]:
            hint = " Pass --evox-python." if name == "evox" else ""
            print(f"Skipped, as it is not installed: {PEERS[name]}.{hint}\n")
    print(METHOD, end="\n\n")


def rows_of(timings):
    rows = []
    for label, timing in timings.items():
        entry, seconds = timing.entry, timing.all("seconds")
        low, high = min(seconds) * entry.scale, max(seconds) * entry.scale
        work = entry.work
        rows.append(
            {
                "contender": label,
                "time (s)": timing.seconds,
                "range (s)": f"{low:.3g}–{high:.3g}",
                "turns": len(seconds),
                "ratio": timing.seconds / next(iter(timings.values())).seconds,
                "compile (s)": timing.compile_seconds and round(timing.compile_seconds, 2),
                "iterations": timing.median("iterations"),
                "error": timing.median("error"),
                "peak (MB)": timing.peak and round(timing.peak),
                "arrays (MB)": timing.median("arrays"),
                "scaled from": None
                if entry.scale == 1
                else f"{work.runs:,} × {work.population:,} × {work.iterations} iterations",
            }
        )
    filled = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return [{name: row[name] for name in filled} for row in rows]


def shrunk(work):
    return work._replace(
        runs=min(work.runs, 4), population=8, dimensions=min(work.dimensions, 5), iterations=5
    )


def main(arguments):
    versions = {peer: version_of(peer, arguments.evox_python) for peer in arguments.peers}
    describe(versions)
    present = {
        None,
        "ours",
        "accuracy",
        "on_host",
        *(f"with_{peer}" for peer in versions if versions[peer]),
    }
    results, failed = {}, []
    for name in arguments.workloads:
        print(f"Timing {name}:", file=sys.stderr)
        workload = WORKLOADS[name](shrunk if arguments.tiny else lambda work: work)
        entries = [entry for entry in workload.entries if entry.module in present]
        for entry in entries:
            if entry.module == "with_evox":
                entry.python = arguments.evox_python
        entries = [entry for entry in entries if entry.needs in present]
        for mode in workload.modes:
            own = [entry for entry in entries if mode != STEADY or entry.module in SHARING]
            try:
                timings = measure(own, arguments.repeats, arguments.patience, mode)
            except RuntimeError as error:  # The other workloads are still worth their minutes.
                print(error, file=sys.stderr)
                failed.append(name)
                continue
            show(f"{workload.title}: {mode}", rows_of(timings), workload.note)
            for label, timing in timings.items():
                results.setdefault((name, label), {})[mode] = timing
    if rows := judged(results):
        show("Targets", rows, "These sizes are too small to judge." if arguments.tiny else "")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}.")
