"""The machine's limit: GPSO on the sphere in C, compiled here and now."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

THREADS = 2


def prepare(work):
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("gpso.c"), Path(folder, "gpso.so")
        flags = ["-O3", "-march=native", "-fno-trapping-math", "-fopenmp", "-shared", "-fPIC"]
        subprocess.run(["gcc", *flags, source, "-o", library, "-lm"], check=True)
        gpso = ctypes.CDLL(str(library)).gpso
    gpso.argtypes = [*[ctypes.c_int] * 6, ctypes.c_double, np.ctypeslib.ndpointer(np.float64)]
    gpso.restype = None

    def run(seed):
        best, sizes = np.empty(work.runs), (work.population, work.dimensions, work.iterations)
        gpso(seed, THREADS, work.runs, *sizes, work.bound, best)
        return best

    return run
