"""Solve a folder of MINLPLib models (minlplib.org) with `gpso solve`, SCIP and SciPy.

    python experiments/minlplib.py FOLDER [--solvers gpso scip scipy] [--models 'nvs*'] [--out CSV]

FOLDER holds `.nl` files, directly or in `text/` and `binary/`. Optional are `reference.csv`, with
the columns `name`, `sense` and `best_known`, and `points.json`, which maps each name to a point `x`
and the `objective` there, to check the reader.

Every run is a whole process with an empty compile cache, one at a time. A point is *feasible* if
every constraint, bound and integrality holds to 1e-6, and *solved* if its objective is also within
1e-4 · max(1, |best known|) of the best known, or better. *Reached* asks only for that objective at
a point that the solver itself calls feasible, as SCIP's own tolerance is relative.
"""

import argparse
import csv
import fnmatch
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from minlplib_judge import judge
from peers import require

TOLERANCE, GAP = 1e-6, 1e-4
START_UP = "import jax.numpy as j; j.ones(1).block_until_ready()"
COLUMNS = ["name", "solver", "solved", "reached", "feasible", "claimed", "objective"]
COLUMNS += ["best_known", "violation", "seconds", "evaluations", "status"]


def solve_with_scip(path, seconds, seed):
    import pyscipopt

    with tempfile.TemporaryDirectory() as folder, path.open("rb") as file:
        size = int(file.readlines()[1].split()[0])
        copy = Path(shutil.copyfile(path, Path(folder, "model.nl")))
        # SCIP reorders variables, so name each after its place in the file.
        copy.with_suffix(".col").write_text("".join(f"v{index}\n" for index in range(size)))
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(copy))
    model.setParams({"limits/time": seconds, "randomization/randomseedshift": seed})
    model.optimize()
    answer = {"feasible": model.getNSols() > 0, "status": model.getStatus()}
    if answer["feasible"]:
        values = {variable.name: model.getVal(variable) for variable in model.getVars()}
        answer["x"] = [values[f"v{index}"] for index in range(size)]
    return answer


def solve_with_scipy(path, seconds, seed):
    """Differential evolution, given our compiled functions, tightened bounds and starting box."""
    deadline = time.monotonic() + seconds
    import jax
    import numpy as np
    from scipy import optimize

    import gpso_jax as gpso

    jax.config.update("jax_enable_x64", True)
    problem = gpso.read_nl(path)
    space, sign = problem.space, -1 if problem.maximize else 1
    population = 15 * space.size

    @jax.jit
    def compiled(positions):
        x = space.decode(positions)
        value, ineq, eq = problem.fun(x, *problem.args)
        return x, jax.numpy.concatenate([sign * value[:, None], ineq, eq], axis=1)

    def outputs(columns):
        points = columns.T.reshape(-1, space.size)
        padded = np.resize(points, (population, space.size))  # One shape, so one compilation.
        found = np.nan_to_num(np.asarray(compiled(padded)[1]), nan=1e30, posinf=1e30, neginf=1e30)
        return found[: len(points)].T if columns.ndim == 2 else found[0]

    lower = [-np.inf] * len(problem.ineq_names) + [-0.9 * TOLERANCE] * len(problem.eq_names)
    rows = optimize.NonlinearConstraint(lambda x: outputs(x)[1:], lower, 0.9 * TOLERANCE)
    result = optimize.differential_evolution(
        lambda x: outputs(x)[0],
        np.clip(space.start_box, space.lower, space.upper).T,
        constraints=[rows] if lower else (),
        integrality=space.integer,
        maxiter=100_000 // population,
        tol=0,
        vectorized=True,
        updating="deferred",
        callback=lambda intermediate_result: time.monotonic() > deadline,
        seed=seed,
    )
    x = compiled(np.resize(result.x, (population, space.size)))[0][0]
    return {"x": x.tolist(), "feasible": bool(result.get("maxcv", 0) <= 0), "status": "ended"}


PEERS = {"scip": solve_with_scip, "scipy": solve_with_scipy}


def timed(arguments, timeout):
    """The output and seconds of a Python process that starts with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
        try:
            done = subprocess.run(
                command, env=environment, capture_output=True, text=True, timeout=timeout
            )
        except subprocess.TimeoutExpired:
            done = subprocess.CompletedProcess(command, 1, "", "no answer in time")
        return done, time.perf_counter() - began


def run(solver, name, files, reference, options):
    """One row of results."""
    flags = ["--time-limit", options.time_limit, "--seed", options.seed]
    if solver == "gpso":
        arguments = ["-m", "gpso_jax", "solve", files[-1], "--json", *flags]
    else:
        arguments = [__file__, files[-1], "--peer", solver, *flags]
    done, seconds = timed(arguments, 2 * options.time_limit + 20)
    try:
        answer = json.loads(done.stdout.splitlines()[-1])
    except (IndexError, ValueError):
        answer = {"feasible": False, "status": "failed: " + done.stderr.strip().split("\n")[-1]}
    objective, violation = assess(files[0], answer["x"]) if "x" in answer else (math.nan, math.inf)
    best = float(reference.get("best_known") or math.nan)
    excess = best - objective if reference.get("sense") == "max" else objective - best
    close = excess <= GAP * max(1, abs(best))
    feasible = violation <= TOLERANCE and math.isfinite(objective)
    return {
        "name": name,
        "solver": solver,
        "solved": feasible and close,
        "reached": (feasible or answer["feasible"]) and close,
        "feasible": feasible,
        "claimed": answer["feasible"],
        "objective": objective,
        "best_known": best,
        "violation": violation,
        "seconds": round(seconds, 2),
        "evaluations": answer.get("evaluations"),
        "status": answer["status"],
    }


def is_text(path):
    return not path.read_bytes().startswith(b"b")


def assess(path, x):
    """The objective and violation, by the separate judge where there is a text file for it."""
    if is_text(path):
        return judge(path, x)
    from gpso_jax.algebraic.nl.reader import read_model

    verdict = read_model(path).check(x)
    return verdict.objective, verdict.violation


def check_reader(models, points):
    """Whether every file gives the recorded objective at its recorded point."""
    import jax
    import numpy as np

    import gpso_jax as gpso

    jax.config.update("jax_enable_x64", True)
    pairs = [(path, points[name]) for name in models if name in points for path in models[name]]
    agreeing = 0
    for path, point in pairs:
        problem = gpso.read_nl(path)
        ours = float(jax.jit(problem.fun)(np.array(point["x"], float), *problem.args).value)
        values = [ours, assess(path, point["x"])[0]]
        if np.allclose(values, point["objective"], rtol=1e-7, atol=1e-7):
            agreeing += 1
        else:
            print(f"{path}: we and the judge give {values}, not {point['objective']}")
    print(f"Reader: {agreeing} of {len(pairs)} files give the recorded objective.", flush=True)
    return agreeing == len(pairs)


def summarize(rows, start_up):
    from tables import show  # Not at the top: a peer's process must not wait for JAX.

    table, misses = [], []
    for solver in dict.fromkeys(row["solver"] for row in rows):
        own = [row for row in rows if row["solver"] == solver]
        seconds = [row["seconds"] for row in own]
        table.append(
            {"solver": solver, "models": len(own)}
            | {column: sum(row[column] for row in own) for column in COLUMNS[2:5]}
            | {"wrongly called feasible": sum(r["claimed"] and not r["feasible"] for r in own)}
            | {"median (s)": statistics.median(seconds), "longest (s)": max(seconds)}
            | {"median ÷ start-up": statistics.median(seconds) / start_up}
        )
        names = " ".join(row["name"] for row in own if not row["solved"])
        misses.append(f"Not solved by {solver}: {names or 'none'}")
    show("Summary", table, f"A bare JAX start-up takes {start_up:.2f} s (median).")
    print(*misses, sep="\n")


def save(rows, path):
    def as_text(cell):  # A spreadsheet would run a name such as "=1+1" as a formula.
        return f"'{cell}" if isinstance(cell, str) and not cell[:1].isalnum() else cell

    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([COLUMNS, *([as_text(r[c]) for c in COLUMNS] for r in rows)])


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    solvers = ["gpso", *PEERS]
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solvers", nargs="*", choices=solvers, default=solvers)
    parser.add_argument("--models", nargs="+", default=["*"], help="names or patterns")
    parser.add_argument("--time-limit", type=float, default=20.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--skip-reader", action="store_true", help="do not check points.json")
    parser.add_argument("--out", type=Path, help="a CSV file for every run")
    parser.add_argument("--peer", choices=PEERS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if "scip" in options.solvers and not options.peer:
        require(parser, "pyscipopt")
    return options


def main():
    options = parse_options()
    folder = options.folder
    if options.peer:  # A run of a peer in a process of its own; `folder` is then the model.
        print(json.dumps(PEERS[options.peer](folder, options.time_limit, options.seed)))
        return 0
    models = {}
    paths = [path for part in (".", "text", "binary") for path in (folder / part).glob("*.nl")]
    for path in sorted(paths, key=lambda path: (path.stem, not is_text(path))):
        if any(fnmatch.fnmatch(path.stem, pattern) for pattern in options.models):
            models.setdefault(path.stem, []).append(path)
    if not models:
        sys.exit(f"No .nl file in {folder} matches.")
    references = {}
    if (folder / "reference.csv").exists():
        with (folder / "reference.csv").open(newline="", encoding="utf-8-sig") as file:
            references = {row["name"]: row for row in csv.DictReader(file)}
    sound = True
    if (folder / "points.json").exists() and not options.skip_reader:
        sound = check_reader(models, json.loads((folder / "points.json").read_text()))

    rows, start_ups = [], []
    for index, (name, files) in enumerate(models.items() if options.solvers else ()):
        if index < 3 or index % 10 == 0:  # Spread out, so that both see the same machine.
            start_ups.append(timed(["-c", START_UP], 60)[1])
        for solver in options.solvers:
            rows.append(row := run(solver, name, files, references.get(name, {}), options))
            outcome = "solved" if row["solved"] else "feasible" if row["feasible"] else "-"
            print(
                f"{name:<20}{solver:<7}{outcome:<9}{row['objective']:>16.8g}"
                f"{row['best_known']:>16.8g}{row['seconds']:>8.2f} s  {row['status']}",
                flush=True,
            )
            if options.out:
                save(rows, options.out)
    if rows:
        summarize(rows, statistics.median(start_ups))
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
