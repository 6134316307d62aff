"""The time of lanes beside that of separate runs, on Rastrigin in 64 bits. Use an idle machine."""

import statistics
import time

import jax

from experiments.runner.arguments import positive
from experiments.runner.tables import show
from experiments.sets.lanes import LANES, STEPS, apart, in_lanes, tasks


def add_arguments(parser):
    parser.add_argument("--repeats", type=positive, default=3, help="default: 3")
    parser.add_argument("--steps", type=positive, default=STEPS, help=f"default: {STEPS}")


def main(arguments):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    (problem, _), steps = tasks()["rastrigin"], arguments.steps
    ways = {
        f"{LANES} lanes on 2 devices": in_lanes(problem, steps, lanes=LANES, devices=jax.devices()),
        f"{LANES} lanes on 1 device": in_lanes(problem, steps, lanes=LANES),
        f"{LANES} runs under vmap": apart(problem, steps),
        "4 lanes on 1 device": in_lanes(problem, steps, lanes=4),
    }
    seconds = {way: [] for way in ways}
    for turn in range(1 + arguments.repeats):
        for way, run in ways.items():
            began = time.perf_counter()
            run(turn)
            seconds[way].append(time.perf_counter() - began)
    rows = [
        {"way": way, "seconds": (warm := statistics.median(rest)), "compile": first - warm}
        for way, (first, *rest) in seconds.items()
    ]
    rows = [row | {"first row ÷ this": rows[0]["seconds"] / row["seconds"]} for row in rows]
    show("Time", rows, f"Rastrigin, in turns: medians of {arguments.repeats}.")
