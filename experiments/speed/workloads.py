"""The workloads, and who takes part in each."""

import re
from typing import NamedTuple

from experiments.speed.turns import APART, COLD, ROOT, STEADY, Entry
from experiments.speed.work import Work

BATCH = Work(50, 40, 100, 100)
FIVE = ("GPSO", "PSO-T7", "PSO-T8", "BBPSO", "BBPSO+GJ")
GROWING = ("population", "dimensions", "iterations")
PER_PARTICLE = "PSO(per_particle=True)"
BOTH = APART, STEADY
ACCURACY = 1e-6
EVOSAX_TRIED = {
    "PSO": (6, 10, 20),
    "DifferentialEvolution": (10,),
    "CMA_ES": (6,),
}
PEERS = {
    "evosax": "evosax PSO",
    "pyswarms": "pyswarms",
    "pymoo": "pymoo PSO",
    "scipy": "SciPy differential evolution",
    "evox": "EvoX PSO",
    "c": "GPSO in C, 2 threads",
}


class Workload(NamedTuple):
    title: str
    note: str
    entries: list[Entry]
    modes: tuple[str, ...] = (APART,)


def on(label, devices):
    return f"{label}, {devices} device{'s' * (devices > 1)}"


def ours(algorithm, work, driver, devices=1, label=None, **part):
    names = [algorithm] if isinstance(algorithm, str) else algorithm
    options = {"algorithms": names, "driver": driver}
    return _entry(label or on(algorithm, devices), "ours", work, options, devices, part)


def peer(name, work, devices=1, options=None, **part):
    label = on(PEERS[name], devices) if name == "evosax" else PEERS[name]
    return _entry(label, f"with_{name}", work, options or {}, devices, part)


def _entry(label, module, work, options, devices, part):
    """`part` gives a slow contender fewer runs or iterations, from which its time is scaled."""
    given = work._replace(**{name: min(most, getattr(work, name)) for name, most in part.items()})
    scale = work.runs * work.evaluations / (given.runs * given.evaluations)
    options = options | {"devices": devices} if devices > 1 else options
    return Entry(label, module, given, options, devices, scale)


def batch(size):
    work = size(BATCH)
    entries = [
        *(ours(name, work, "sweep", n) for name in ("GPSO", PER_PARTICLE) for n in (1, 2)),
        *(peer("evosax", work, devices) for devices in (1, 2)),
        peer("c", work),
        peer("evox", work),
        peer("pyswarms", work),
        peer("pymoo", work, runs=2),
        peer("scipy", work, runs=5),
    ]
    return Workload("The paper's batch", f"{work}, sphere, through `sweep`.", entries, BOTH)


def large(size):
    work = size(Work(1, 10_000, 1_000, 20))
    entries = [
        *(ours(name, work, "solve") for name in ("GPSO", PER_PARTICLE)),
        *(peer(name, work) for name in ("evosax", "c", "evox")),
        peer("pyswarms", work, iterations=3),
        # These take minutes at full size, so scaling from a small swarm flatters them.
        *(peer(name, work, iterations=3, population=500) for name in ("pymoo", "scipy")),
    ]
    return Workload("One large swarm", f"{work}, sphere, through `solve`.", entries, BOTH)


def tiny(size):
    work = size(Work(10_000, 20, 2, 50, constrained=True))
    entries = [
        *(ours(name, work, "vmap", n) for name in ("GPSO", PER_PARTICLE) for n in (1, 2)),
        ours("Hybrid", work, "vmap", runs=1_000),
        *(peer("evosax", work, devices) for devices in (1, 2)),
        peer("evox", work),
        peer("pyswarms", work, runs=50),
        peer("pymoo", work, runs=4),
        peer("scipy", work, runs=10),
    ]
    note = f"{work}, through `jit(vmap(solve))`. The peers get the constraint as an exact penalty."
    return Workload("Many tiny constrained problems", note, entries, BOTH)


def accuracy(size):
    work = size(Work(10_000, 20, 2, 300, constrained=True))

    def entry(label, module, work, **options):
        order = {"target": ACCURACY, "module": module, "options": options}
        return Entry(label, "accuracy", work, order, needs=module)

    ours = {"algorithms": ["Hybrid"], "driver": "vmap", "defaults": True}
    entries = [entry("Hybrid", "ours", work._replace(iterations=min(work.iterations, 40)), **ours)]
    entries += [
        entry(
            f"evosax {name}, {count}",
            "with_evosax",
            work._replace(population=count),
            algorithm=name,
        )
        for name, counts in EVOSAX_TRIED.items()
        for count in counts
    ]
    note = (
        f"{work.runs:,} disc problems under `jit(vmap(…))` on 1 device, to a median error of "
        f"{ACCURACY:g}. After an algorithm's name stands its population."
    )
    return Workload("Time to an answer", note, entries, (STEADY,))


def host(size):
    work = size(Work(1, 40, 10, 499))
    entries = [
        Entry("Hybrid", "on_host", work, {"library": "gpso"}),
        Entry(PEERS["scipy"], "on_host", work, {"library": "scipy"}),
    ]
    note = f"{work.evaluations:,} calls of SciPy's `rosen` in {work.dimensions}-D."
    return Workload("A Python function", note, entries, (STEADY,))


def cold(size):
    work = size(Work(1, 20, 2, 100, constrained=True))
    entries = [
        *(ours(name, work, "solve") for name in ("GPSO", "Hybrid")),
        *(peer(name, work) for name in ("evosax", "pyswarms", "pymoo", "scipy")),
        peer("evox", work, options={"compiled": False}),
    ]
    note = f"{work}, as a whole process: imports, compilation, the search and the exit."
    return Workload("One small problem from a cold start", note, entries, (COLD,))


def five(size):
    work = size(BATCH)
    entries = [ours(name, work, "sweep", 2, label=name) for name in FIVE]
    entries.append(ours(FIVE, work, "sweep", 2, label="all five"))
    return Workload("Five algorithms, alone and together", f"{work}, sphere, 2 devices.", entries)


def runs(size):
    work = size(BATCH._replace(runs=500))
    more = work._replace(runs=10 * work.runs)
    entries = [ours("GPSO", work, "sweep", 2, "base"), ours("GPSO", more, "sweep", 2, "10 × runs")]
    return Workload("Ten times the runs", f"GPSO, sphere, 2 devices. Base: {work}.", entries)


def growth(size):
    work = size(Work(1, 200, 50, 200))
    sizes = {"base": work} | {
        f"10 × {name}": work._replace(**{name: 10 * getattr(work, name)}) for name in GROWING
    }
    entries = [
        ours(name, grown, "jit", label=f"{name}, {change}")
        for name in ("GPSO", "Hybrid")
        for change, grown in sizes.items()
    ]
    note = (
        f"Sphere, through `jit(solve)`, 1 device. Base: {work}. *Arrays* is the memory that XLA "
        "allots to the program. An iteration of `Hybrid` also probes each coordinate."
    )
    return Workload("Growth of one run", note, entries)


def readme(size):
    example = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
    bare = "import jax.numpy as j; j.ones(1).block_until_ready()"
    entries = [
        Entry("example", command=("-c", example[1])),
        Entry("example, cached", command=("-c", example[1]), cached=True),
        Entry("bare JAX", command=("-c", bare)),
    ]
    note = f"Whole processes, in the example's own precision. Bare JAX is `{bare}`."
    return Workload("The README's first example", note, entries, (COLD,))


def paper(size):
    entries = [Entry("gpso paper", command=("-m", "gpso_jax", "paper", "--out", "results"))]
    note = "A whole process with an empty compile cache, tables and figures included."
    return Workload("The paper's experiment", note, entries, (COLD,))


WORKLOADS = {
    make.__name__: make
    for make in (batch, large, tiny, accuracy, host, cold, five, runs, growth, readme, paper)
}
