"""Timing contenders in turns, so that the machine's noise hits them all alike."""

import contextlib
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from experiments.speed.work import Work

ROOT = Path(__file__).resolve().parents[2]
APART, STEADY, COLD = "a process each", "one process", "whole processes"
"""The ways to take turns."""
_SETTLE = 0.02
"""Seconds between turns, in which the last contender's threads stop spinning."""


@dataclass
class Entry:
    """A row of a table: a module of `contenders` with its work, or else a `command`."""

    label: str
    module: str | None = None
    work: Work | None = None
    options: dict = field(default_factory=dict)
    devices: int = 1
    scale: float = 1.0
    """The whole workload over the part of it that this entry is given."""
    command: tuple[str, ...] = ()
    python: str = sys.executable
    cached: bool = False
    """Whether an earlier process has filled JAX's persistent cache."""
    needs: str | None = None
    """The module of `contenders` that it runs, if that is not `module`."""

    @property
    def order(self):
        return self.module, self.work, self.options

    def start(self, folder, log, cache=None):
        """Start its process in `folder`, with Python's bytecode kept."""
        dropped = ("JAX_", "XLA_", "PYTHONDONTWRITEBYTECODE")
        names = [name for name in os.environ if not name.startswith(dropped)]
        environment = {name: os.environ[name] for name in names} | {
            "PYTHONPATH": str(ROOT),
            "JAX_PLATFORMS": "cpu",
            "XDG_CACHE_HOME": folder,
            "TMPDIR": folder,
        }
        # Matplotlib's font list is no part of a compile cache, and is built once per machine.
        environment.setdefault("MPLCONFIGDIR", str(Path.home() / ".cache" / "matplotlib"))
        command = self.command
        if self.cached:
            environment["JAX_COMPILATION_CACHE_DIR"] = cache
            environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        if self.work:
            environment |= {"JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": str(self.devices)}
            command = command or ("-m", "experiments.speed.worker", json.dumps(self.order))
        return subprocess.Popen(
            [self.python, *command],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        )


@dataclass
class Timing:
    """What an entry measured. `first` is the call that compiled, which is not among `samples`."""

    entry: Entry
    first: dict | None = None
    samples: list[dict] = field(default_factory=list)

    def all(self, name):
        return [sample[name] for sample in self.samples if sample.get(name) is not None]

    def median(self, name):
        return statistics.median(self.all(name)) if self.all(name) else None

    @property
    def seconds(self):
        """The median, for the whole workload."""
        return self.median("seconds") * self.entry.scale

    @property
    def peak(self):
        return max(self.all("peak"), default=None)

    @property
    def compile_seconds(self):
        """How much longer than the others the first call took."""
        return self.first and max(self.first["seconds"] - self.median("seconds"), 0.0)


@contextlib.contextmanager
def _process(entry, cache=None):
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        try:
            with entry.start(folder, log, cache) as process:
                try:
                    yield process
                finally:
                    process.kill()
        except (ChildProcessError, BrokenPipeError):
            log.seek(0)
            raise RuntimeError(f"{entry.label} failed:\n{log.read()[-3000:]}") from None


def _warm_turns(entry):
    """Samples from one process, which waits between them."""
    with _process(entry) as process:
        for seed in itertools.count():
            print(seed, file=process.stdin, flush=True)
            answer = process.stdout.readline()
            if not answer:
                raise ChildProcessError
            yield json.loads(answer)


def _cold_turns(entry):
    """Samples that are each a whole process, from its start to its exit."""
    with tempfile.TemporaryDirectory() as cache:
        samples = (_whole_process(entry, seed, cache) for seed in itertools.count())
        yield from itertools.islice(samples, int(entry.cached), None)


def _whole_process(entry, seed, cache):
    began = time.perf_counter()
    with _process(entry, cache) as process:
        if entry.module:
            print(seed, file=process.stdin)
        process.stdin.close()
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        if status:
            raise ChildProcessError
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return (json.loads(output) if entry.module else {"peak": peak}) | {"seconds": seconds}


def _together(entries, repeats, patience):
    orders = json.dumps([entry.order for entry in entries])
    command, devices = ("-m", "experiments.speed.steady", orders), max(e.devices for e in entries)
    shared = Entry("One process", work=entries[0].work, devices=devices, command=command)
    timings = {entry.label: Timing(entry) for entry in entries}
    with contextlib.closing(_warm_turns(shared)) as turns:
        for samples in itertools.islice(turns, repeats):
            for timing, sample in zip(timings.values(), samples, strict=True):
                timing.samples.append(sample)
            if max(sum(timing.all("seconds")) for timing in timings.values()) >= patience:
                break
    return timings


def measure(entries, repeats, patience, mode):
    """Time each entry `repeats` times, or until its timed turns have taken `patience` seconds."""
    if mode == STEADY:
        return _together(entries, repeats, patience)
    timings, cold = {entry.label: Timing(entry) for entry in entries}, mode == COLD
    with contextlib.ExitStack() as stack:
        turns = {}
        for label, timing in timings.items():
            print(f"  {label}", file=sys.stderr)
            source = _cold_turns if cold else _warm_turns
            turns[label] = stack.enter_context(contextlib.closing(source(timing.entry)))
            timing.first = None if cold else next(turns[label])
        for _ in range(repeats):
            for label, timing in timings.items():
                if not timing.samples or sum(timing.all("seconds")) < patience:
                    time.sleep(_SETTLE)
                    timing.samples.append(next(turns[label]))
    return timings
