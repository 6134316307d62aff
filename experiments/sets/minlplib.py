"""MINLPLib's models as a user meets them: `gpso solve` and its peers, each as a whole process."""

import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import gpso_jax as gpso
from experiments.peers import minlplib as peers
from experiments.problems.models import is_text, models_in
from experiments.problems.nl_judge import judge
from experiments.runner.model import Selection, Set, median, values

START_UP = "import jax.numpy as j; j.ones(1).block_until_ready()"
_RUNS_PER_START_UP = 10
"""A bare start-up is timed after so many runs, so that both see the same machine."""
_run_numbers = itertools.count()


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


def assess(path, x):
    """The objective and violation, by the separate judge where there is a text file for it."""
    if is_text(path):
        return judge(path, x)
    from experiments.internals import check_point

    return check_point(path, x)


def measure(model, run):
    file = model.files[-1]
    if run.solver == "gpso":
        flags = ["--json", "--time-limit", run.budget, "--seed", run.seed]
        arguments = ["-m", "gpso_jax", "solve", file, *flags]
    else:
        arguments = ["-m", peers.__name__, run.solver, file, run.budget, run.seed]
    done, seconds = timed(arguments, 2 * run.budget + 20)
    try:
        answer = json.loads(done.stdout.splitlines()[-1])
    except (IndexError, ValueError):
        answer = {"feasible": False, "status": "failed: " + done.stderr.strip().split("\n")[-1]}
    objective, violation = math.nan, math.inf
    if "x" in answer:
        objective, violation = assess(model.files[0], answer["x"])
    close = (objective - model.best_known) * (-1 if model.maximize else 1) <= model.margin
    feasible = violation <= peers.TOLERANCE and math.isfinite(objective)
    measures = {
        "solved": feasible and close,
        "reached": (feasible or answer["feasible"]) and close,
        "feasible": feasible,
        "wrongly_feasible": answer["feasible"] and not feasible,
        "objective": objective,
        "violation": violation,
        "evaluations": answer.get("evaluations"),
        "status": answer["status"],
        "seconds": seconds,
    }
    if next(_run_numbers) % _RUNS_PER_START_UP == 0:
        measures["start_up_seconds"] = timed(["-c", START_UP], 60)[1]
    return measures


def columns(runs):
    counted = ("solved", "reached", "feasible", "wrongly_feasible")
    return {
        "runs": len(runs),
        **{name.replace("_", " "): int(values(runs, name).sum()) for name in counted},
        "median (s)": median(runs, "seconds"),
        "longest (s)": values(runs, "seconds").max(),
        "bare JAX (s)": median(runs, "start_up_seconds"),
        "not solved": " ".join(dict.fromkeys(run["problem"] for run in runs if not run["solved"])),
    }


def _recorded_points(folder):
    if not (file := folder / "points.json").exists():
        raise SystemExit(f"{folder} has no points.json.")
    points = json.loads(file.read_text())
    return {name: (m, points[name]) for name, m in models_in(folder).items() if name in points}


def check_reader(task, run):
    """A file that does not give the recorded objective fails the run."""
    model, point = task
    for path in model.files:
        problem = gpso.read_nl(path)
        ours = float(jax.jit(problem.fun)(np.array(point["x"], float), *problem.args).value)
        found = [ours, assess(path, point["x"])[0]]
        if not np.allclose(found, point["objective"], rtol=1e-7, atol=1e-7):
            raise ValueError(f"{path}: we and the judge give {found}, not {point['objective']}.")
    return {"files": len(model.files)}


_SHARED = {"seeds": 1, "any_algorithm": False, "needs_models": True, "group": lambda _: "all"}
SETS = {
    "minlplib": Set(
        "Whole processes with an empty compile cache and a limit of {budget} s. Feasible: every "
        "constraint, bound and integrality holds to 1e-6. Solved: feasible and within 1e-4 × "
        "max(1, |best known|) of the best known value. Reached: that value at a point that the "
        "solver itself calls feasible, as SCIP's tolerance is relative.",
        models_in,
        measure,
        columns,
        budget=20,
        tiny=Selection(),
        solvers=("gpso", "scip"),
        peers=peers.MODULES,
        timed=True,
        **_SHARED,
    ),
    "reader": Set(
        "The files that give the recorded objective at the recorded point. `points.json` in the "
        "folder of models maps each name to its `x` and `objective`.",
        _recorded_points,
        check_reader,
        lambda runs: {"files": int(values(runs, "files").sum())},
        budget=1,
        tiny=Selection(),
        **_SHARED,
    ),
}
