"""The project's speed targets, judged on medians."""

import contextlib
import math
from importlib.metadata import version

from experiments.speed.workloads import ACCURACY, FIVE, GROWING, PEERS, PER_PARTICLE, on

LEAST, MOST = "at least", "at most"
LINEAR = 12
"""The most that ten times the work may cost."""


def judged(modes):
    """A row for each target that has figures. `modes[workload, label]` has a timing by mode."""
    rows, results = [], {key: next(iter(timings.values())) for key, timings in modes.items()}

    def judge(text, side, limit, measure):
        with contextlib.suppress(KeyError):
            value = measure()
            met = value >= limit if side == LEAST else value <= limit
            limit, verdict = f"{side} {limit:g}", "met" if met else "missed"
            rows.append({"figure": text, "target": limit, "measured": value, "": verdict})

    def ratio(workload, top, bottom, side, limit):
        def measure():
            above, below = modes[workload, top], modes[workload, bottom]
            ratios = [above[m].seconds / below[m].seconds for m in above.keys() & below.keys()]
            return min(ratios) if side == LEAST else max(ratios)

        judge(f"{workload}: time of {top} ÷ {bottom}", side, limit, measure)

    def peak(*key, limit):
        judge(f"{key[0]}: peak GB of {key[1]}", MOST, limit, lambda: results[key].peak / 1000)

    evosax, pyswarms = on(PEERS["evosax"], 1), PEERS["pyswarms"]
    for devices, limit in ((1, 6), (2, 12)):
        ratio("batch", pyswarms, on("GPSO", devices), LEAST, limit)
    for devices, limit in ((1, 1.8), (2, 1)):
        ratio("batch", on("GPSO", devices), evosax, MOST, limit)
    for devices, limit in ((1, 1.4), (2, 2.4)):
        ratio("batch", evosax, on(PER_PARTICLE, devices), LEAST, limit)
    ratio("batch", on("GPSO", 2), PEERS["c"], MOST, 2)

    for workload in ("large", "tiny", "cold"):
        for name in ("GPSO", PER_PARTICLE, "Hybrid"):
            for devices in (1, 2):
                ratio(workload, on(PEERS["evosax"], devices), on(name, devices), LEAST, 1)

    def together():
        alone = sum(results["five", name].seconds for name in FIVE)
        return results["five", "all five"].seconds / alone

    judge("five: time of all five ÷ the sum of each alone", MOST, 1.15, together)
    ratio("runs", "10 × runs", "base", MOST, LINEAR)
    peak("runs", "10 × runs", limit=4)

    for name in ("GPSO", "Hybrid"):
        for grown in GROWING:
            labels = f"{name}, 10 × {grown}", f"{name}, base"

            def arrays(labels=labels):
                top, bottom = (results["growth", label].median("arrays") for label in labels)
                return top / bottom

            ratio("growth", *labels, MOST, LINEAR)
            judge(f"growth: arrays of {' ÷ '.join(labels)}", MOST, LINEAR, arrays)

    def paper():
        return results["paper", "gpso paper"].seconds / results["batch", pyswarms].seconds

    # The newest JAX starts twice as fast as 0.10 does.
    older = tuple(map(int, version("jax").split(".")[:2])) < (0, 11)
    ratio("readme", "example", "bare JAX", MOST, 3 if older else 5)
    ratio("readme", "example, cached", "bare JAX", MOST, 2 if older else 3)
    ratio("host", "Hybrid", PEERS["scipy"], MOST, 2)
    reached = {
        label: timing.seconds
        for (workload, label), timing in results.items()
        if workload == "accuracy" and timing.median("error") <= ACCURACY
    }
    if peers := reached.keys() - {"Hybrid"}:
        best = min(peers, key=reached.get)
        text = f"accuracy: time of Hybrid ÷ the quickest peer, {best}"
        judge(text, MOST, 1, lambda: reached.get("Hybrid", math.inf) / reached[best])
    judge("paper: time of gpso paper ÷ pyswarms on the batch", MOST, 10, paper)
    peak("paper", "gpso paper", limit=2)
    return rows
