"""The project's speed targets, judged on medians."""

import contextlib

from experiments.speed.workloads import FIVE, GROWING, PEERS, PER_PARTICLE, on
from experiments.tables import verdict

LEAST, MOST = "at least", "at most"
LINEAR = 12
"""The most that ten times the work may cost."""


def judged(results):
    """A row for each target whose figures are in `results`, which is keyed by (workload, label)."""
    rows = []

    def judge(text, side, limit, measure):
        with contextlib.suppress(KeyError):
            value = measure()
            met = value >= limit if side == LEAST else value <= limit
            limit = f"{side} {limit:g}"
            rows.append({"figure": text, "target": limit, "measured": value, "": verdict(met)})

    def ratio(workload, top, bottom, side, limit):
        def measure():
            return results[workload, top].seconds / results[workload, bottom].seconds

        judge(f"{workload}: time of {top} ÷ {bottom}", side, limit, measure)

    def peak(*key, limit):
        judge(f"{key[0]}: peak GB of {key[1]}", MOST, limit, lambda: results[key].peak / 1000)

    evosax, pyswarms = on(PEERS["evosax"], 1), PEERS["pyswarms"]
    for devices, limit in ((1, 6), (2, 12)):
        ratio("batch", pyswarms, on("GPSO", devices), LEAST, limit)
    for devices, limit in ((1, 2), (2, 1)):
        ratio("batch", on("GPSO", devices), evosax, MOST, limit)
    for devices, limit in ((1, 1.2), (2, 2)):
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

    ratio("readme", "example", "bare JAX", MOST, 5)
    judge("paper: time of gpso paper ÷ pyswarms on the batch", MOST, 25, paper)
    peak("paper", "gpso paper", limit=2)
    return rows
