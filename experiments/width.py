"""What lanes buy: answers after 300 steps against separate runs, and the time that they take.

    python -m experiments.width quality time

All in float64, with the recommended solver's defaults. `time` needs an idle machine.
"""

import argparse
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from experiments.hard.traced import rastrigin, rotated
from experiments.tables import show
from gpso_jax.backend.compiling import OLDER_EMITTERS, options_of

STEPS = 300
CLOSE = 1e-4
"""A run this near the best known value, relative to it, has reached it."""


def lennard_jones(x):
    first, second = np.triu_indices(len(x) // 3, 1)
    pairs = np.eye(len(x) // 3)[:, first] - np.eye(len(x) // 3)[:, second]
    attraction = sum((x[axis::3] @ pairs) ** 2 for axis in range(3)) ** -3
    return 4 * (attraction**2 - attraction).sum()


def keane(x):
    squares = jnp.cos(x) ** 2
    return -abs((squares**2).sum() - 2 * squares.prod()) / jnp.sqrt(x**2 @ np.arange(1, len(x) + 1))


def problems():
    """Each with the value that counts as reached: the best known, or below 1 for Rastrigin."""
    bump = gpso.Problem(
        keane, gpso.Real(0, 10, shape=20), ineq=lambda x: [0.75 - x.prod(), x.sum() - 150]
    )
    cluster = gpso.Problem(lennard_jones, gpso.Real(-2, 2, shape=39))
    return {
        "rastrigin": (gpso.Problem(rotated(rastrigin, 20), gpso.Real(-5, 5, shape=20)), 1.0),
        "keane": (bump, -0.803619 * (1 - CLOSE)),
        "lennard-jones": (cluster, -44.326801 * (1 - CLOSE)),
    }


def in_lanes(problem, lanes, **options):
    def run(key):
        result = gpso.solve(problem, key=key, iterations=STEPS, lanes=lanes, **options)
        return float(result.fun) if result.feasible else np.inf

    return run


def apart(problem, runs):
    def best(key):
        keys = jax.random.split(jax.random.key(key), runs)
        results = jax.vmap(lambda key: gpso.solve(problem, key=key, iterations=STEPS))(keys)
        return jnp.where(results.feasible, results.fun, jnp.inf).min()

    compiled = jax.jit(best, compiler_options=options_of(OLDER_EMITTERS))
    return lambda key: float(compiled(key))


def quality(arguments):
    rows, count = [], arguments.lanes
    for name, (problem, goal) in problems().items():
        ways = {f"{count} lanes": in_lanes(problem, count)}
        if name in arguments.apart:
            ways[f"best of {count} runs"] = apart(problem, count)
        for way, run in ways.items():
            values = np.array([run(seed) for seed in range(arguments.seeds)])
            found = {"median": f"{np.median(values):.6g}", "reached": (values < goal).sum()}
            rows.append({"problem": name, "way": way} | found)
    show("Quality", rows, f"{arguments.seeds} seeds of {STEPS} steps.")


def timing(arguments):
    problem, count = problems()["rastrigin"][0], arguments.lanes
    ways = {
        f"{count} lanes on 2 devices": in_lanes(problem, count, devices=jax.devices()),
        f"{count} lanes on 1 device": in_lanes(problem, count),
        f"{count} runs under vmap": apart(problem, count),
        "4 lanes on 1 device": in_lanes(problem, 4),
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


def main():
    parts = {"quality": quality, "time": timing}
    parser = argparse.ArgumentParser("python -m experiments.width", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--lanes", type=int, default=64)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    every = ["rastrigin", "keane", "lennard-jones"]
    parser.add_argument("--apart", nargs="*", choices=every, default=every, help="compare on these")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    for part in arguments.parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
