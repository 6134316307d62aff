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


def serve(module, work, options):
    answers, sys.stdout = sys.stdout, sys.stderr
    contender = importlib.import_module(f"experiments.speed.contenders.{module}")
    work, run = Work(*work), None
    for seed in sys.stdin:
        began = time.perf_counter()
        run = run or contender.prepare(work, **options)
        values = np.asarray(run(int(seed)))
        seconds = time.perf_counter() - began
        if values.dtype != np.float64 or values.shape != (work.runs,):
            raise ValueError(f"Expected a float64 for each run, not {values.dtype}{values.shape}.")
        sample = {
            "seconds": seconds,
            "error": float(np.median(abs(values - work.optima()))),
            "peak": peak_megabytes(),
            "arrays": getattr(run, "megabytes", None),
        }
        print(json.dumps(sample), file=answers, flush=True)


if __name__ == "__main__":
    serve(*json.loads(sys.argv[1]))
