"""Where the JAX contenders of a workload spend their time: the first call, and the kernels."""

import importlib
import re
import tempfile
from collections import Counter
from pathlib import Path

import jax
import numpy as np

from experiments.runner.tables import show
from experiments.speed.workloads import WORKLOADS

PHASES = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "lowering",
    "backend_compile_duration": "compiling",
}
CONTAINERS = re.compile(r"while|cond|call")


def first_call(prepare):
    """A contender that has run once, and the seconds that each phase of compilation took."""
    spans = []

    def note(event, start, end, **details):
        spans.append((start, end, PHASES.get(event.rpartition("/")[2])))

    jax.clear_caches()
    jax.monitoring.register_event_time_span_listener(note)
    run = prepare()
    np.asarray(run(0))
    jax.monitoring.clear_event_listeners()
    seconds, reached = Counter(), 0
    for start, end, phase in sorted(span for span in spans if span[2]):
        if start >= reached:  # Not nested in the last one.
            seconds[phase] += end - start
            reached = end
    return run, seconds


def kernels(run):
    """The calls and seconds of each of XLA's kernels in one warm run."""
    calls, seconds = Counter(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            np.asarray(run(1))
        (file,) = Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(file)).planes
        for event in (e for plane in planes for line in plane.lines for e in line.events):
            if "hlo_op" in dict(event.stats) and not CONTAINERS.match(event.name):
                calls[event.name] += 1
                seconds[event.name] += event.duration_ns / 1e9
    return calls, seconds


def add_arguments(parser):
    parser.add_argument("workload", choices=["batch", "large", "tiny", "cold"])
    parser.add_argument("--top", type=int, default=6, help="kernels to list (default: 6)")


def main(arguments):
    jax.config.update("jax_enable_x64", True)
    for entry in WORKLOADS[arguments.workload](lambda work: work).entries:
        if entry.module not in ("ours", "with_evosax") or entry.devices > 1:
            continue
        module = importlib.import_module(f"experiments.speed.contenders.{entry.module}")
        run, phases = first_call(lambda m=module, e=entry: m.prepare(e.work, **e.options))
        calls, seconds = kernels(run)
        rows = [
            {"kernel": name, "calls": calls[name], "ms each": 1e3 * spent / calls[name]}
            | {"share (%)": 100 * spent / seconds.total()}
            for name, spent in seconds.most_common(arguments.top)
        ]
        note = ", ".join(f"{phase} {phases[phase]:.2f} s" for phase in PHASES.values())
        note = (
            f"First call: {note}. {len(calls)} kernels take {seconds.total():.3g} s of a warm run."
        )
        show(f"{entry.label}: {entry.work}", rows, note)
