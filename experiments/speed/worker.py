"""One contender in a process of its own. Each line of input, a seed, asks for one timed run."""

import contextlib
import importlib
import json
import sys
import time
from pathlib import Path

import numpy as np

from experiments.speed.work import Work


def peak_megabytes():
    """The most memory that this process has held. `getrusage` would count its parent's too."""
    with contextlib.suppress(OSError):
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return None


def sample(run, work, seed):
    """One timed run."""
    began = time.perf_counter()
    values = np.asarray(run(seed))
    seconds = time.perf_counter() - began
    if values.dtype != np.float64 or values.shape != (work.runs,):
        raise ValueError(f"Expected a float64 for each run, not {values.dtype}{values.shape}.")
    return {
        "seconds": seconds / getattr(run, "share", 1),
        "error": float(np.median(abs(values - work.optima()))),
        "arrays": getattr(run, "megabytes", None),
        "iterations": getattr(run, "iterations", None),
    }


def serve(module, work, options):
    answers, sys.stdout = sys.stdout, sys.stderr
    contender = importlib.import_module(f"experiments.speed.contenders.{module}")
    work = Work(*work)
    began = time.perf_counter()
    run = contender.prepare(work, **options)
    preparing = time.perf_counter() - began  # Some compile here, so the first call bears it.
    for seed in map(int, sys.stdin):
        answer = sample(run, work, seed) | {"peak": peak_megabytes()}
        answer["seconds"], preparing = answer["seconds"] + preparing, 0
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve(*json.loads(sys.argv[1]))
