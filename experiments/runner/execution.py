"""Choosing the runs of a set, and making them in one process or several."""

import fnmatch
import functools
import importlib.util
import itertools
import multiprocessing
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

from experiments.runner.model import Run
from experiments.sets import SETS

_MOST_MEMORY_MAPS = 25_000
"""Each compiled kernel keeps memory maps, and XLA crashes when Linux's usual 65,530 are used up."""


def available(what, modules):
    """Whether all the modules are installed. If not, it says that `what` is skipped."""
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        print(f"Skipped {what}, which needs {', '.join(missing)}: see docs/benchmarks.md.\n")
    return not missing


def runnable(name, folder):
    """Whether a set has its packages and its data. If not, it says what is missing."""
    if name not in SETS:
        raise SystemExit(f"There is no set {name!r}, only {', '.join(SETS)}.")
    if SETS[name].needs_models and folder is None:
        print(f"Skipped {name}, which needs --models FOLDER.\n")
        return False
    return available(name, SETS[name].needs)


def planned(name, solvers, selection, folder):
    """The runs of a selection. The solvers take turns, problem by problem."""
    chosen, every = SETS[name], _tasks(name, folder)
    problems = [
        problem
        for problem in every
        for parts in [(problem, *problem.split("-"))]
        if any(fnmatch.filter(parts, pattern) for pattern in selection.problems or "*")
    ]
    seeds, budget = range(selection.seeds or chosen.seeds), selection.budget or chosen.budget
    return [Run(name, *parts, budget) for parts in itertools.product(problems, solvers, seeds)]


def measured(runs, folder, jobs):
    """Each run with its measures, in order. They are None if the run raised an exception."""
    measure = functools.partial(_measure_all, folder)
    # Runs whose names begin alike mostly share a compiled program, so they go to one process.
    groups = itertools.groupby(runs, lambda run: (run.set, run.problem.split("-")[0]))
    batches = [list(batch) for _, batch in groups]
    if jobs == 1:
        yield from (measure([run])[0] for run in runs)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        yield from itertools.chain.from_iterable(pool.map(measure, batches))
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _tasks(name, folder):
    jax.config.update("jax_enable_x64", True)
    # A loop on the calling thread reaches a host function sooner.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    return SETS[name].tasks(folder) if SETS[name].needs_models else SETS[name].tasks()


def _measure_all(folder, runs):
    return [(run, _measure(folder, run)) for run in runs]


def _measure(folder, run):
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MEMORY_MAPS:
        jax.clear_caches()
    task, wall, cpu = _tasks(run.set, folder)[run.problem], time.perf_counter(), time.process_time()
    try:
        measures = SETS[run.set].measure(task, run)
    except Exception:  # The other runs are still worth their minutes.
        print(f"{run} failed:\n{traceback.format_exc()}", file=sys.stderr)
        return None
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    measures = {name: _plain(value) for name, value in (measures | times | measures).items()}
    shown = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in measures.items())
    print(*run[:4], *shown, file=sys.stderr)
    return measures


def _plain(value):
    """One of Python's own types, with 0 and 1 for flags."""
    value = np.asarray(value).item()
    return int(value) if isinstance(value, bool) else value
