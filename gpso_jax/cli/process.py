"""What the command line sets for its whole process: precision, devices and the compile cache."""

import contextlib
import gc
import io
import os
import sys
import threading
import time
import warnings
from pathlib import Path

_CACHE_BYTES = 256 * 2**20
_PATIENCE = 0.3
"""Seconds for the solvers' threads to end."""


class BadInput(Exception):
    """A file or option that a command cannot use. It is shown without a traceback."""


def start_time(own: bool) -> float:
    """When the command began, on the clock of `time.monotonic`: with the process, if its `own`."""
    now = time.monotonic()
    if not own:
        return now
    age = working = time.process_time()
    with contextlib.suppress(OSError, ValueError, IndexError):  # Only Linux has these files.
        ticks = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[19])
        age = float(Path("/proc/uptime").read_bytes().split()[0]) - ticks / os.sysconf("SC_CLK_TCK")
    # A shell that ends in `exec` hands over a process of any age, which the user does not mean.
    return now - (min(age, 4 * working) if age > 0 else working)


def configure(own: bool, on_cpu: bool) -> None:
    """Turn on 64 bits. In a process of its `own`, also one CPU device per core and the cache.

    `on_cpu` keeps off an accelerator unless the environment names one.
    """
    import jax  # Not at the top: `gpso -v` must answer at once.

    from gpso_jax.backend.compiling import usable_cores

    jax.config.update("jax_enable_x64", True)
    if not own:
        return
    # The solver's matrices are small, and BLAS threads would only spin on the other lanes' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if on_cpu and not {"JAX_PLATFORMS", "JAX_PLATFORM_NAME"} & set(os.environ):
        jax.config.update("jax_platforms", "cpu")
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and "JAX_NUM_CPU_DEVICES" not in os.environ:
        with contextlib.suppress(RuntimeError):  # The back end has started already.
            jax.config.update("jax_num_cpu_devices", usable_cores())
    with contextlib.suppress(OSError, RuntimeError):  # No home, or a read-only one: no cache.
        _use_cache()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the encoding.
    # Tracing and reading a model make millions of objects, and hardly any cycles.
    gc.freeze()
    gc.set_threshold(100_000)


def leave(code: int) -> None:
    """End the process now if a solver's thread will not stop, since Python would wait for it."""
    gc.freeze()  # Or Python would go through every trace of JAX on its way out.
    solvers = [thread for thread in threading.enumerate() if thread.name.startswith("gpso")]
    for thread in solvers:
        thread.join(_PATIENCE / len(solvers))
    if any(thread.is_alive() for thread in solvers):
        sys.stderr.flush()
        os._exit(code)


def _use_cache() -> None:
    import jax

    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    # An entry that is damaged or cannot be written only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpso_jax"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Entries are machine code.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    trim_cache(folder, _CACHE_BYTES)


def trim_cache(folder: Path, limit: int) -> None:
    """Delete the oldest of JAX's entries in a folder until the rest fit in `limit` bytes."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        limit -= status.st_size
        if limit < 0:
            path.unlink(missing_ok=True)
