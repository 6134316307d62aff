"""Workers whose calls take uneven times: lognormal ones, with a sigma of 1.

busy     The time in calls, over the workers' time from the first call's start to the last one's
         end. Each thread sleeps through about 50 calls of Rosenbrock in 6 variables, after a run
         that compiles. Optuna's TPE does the same, if it is installed. Use an idle machine.
speedup  The median time to an error of 1e-3 with one worker, over that with several, on a simulated
         clock. A run that needs more than 800 calls takes for ever.
kills    One run on processes is killed with SIGKILL, at random moments up to 5 s after it has begun
         to call, and resumed. A call has finished once its last line has run. It is lost if it
         finished before a kill and the checkpoint lacks it, and repeated if the checkpoint had it.
"""

import heapq
import importlib.util
import multiprocessing
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.optimize import rosen

import gpso_jax as gpso
from experiments.runner.arguments import positive
from experiments.runner.tables import show

CALLS_PER_WORKER = 50
TARGET, MOST_CALLS = 1e-3, 800
LATEST_KILL = 5.0
"""In seconds after the first call of a process has begun."""

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
HARTMANN_DEPTHS = np.array([1, 1.2, 3, 3.2])
HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def ellipsoid(x):
    """Rotated, with a condition of 1e4."""
    return np.sum(10 ** np.linspace(0, 4, 6) * (ROTATION @ (x - 1)) ** 2)


def hartmann(x):
    """From Dixon and Szegő (1978), less its minimum."""
    wells = np.exp(-np.sum(HARTMANN_WIDTHS * (x - HARTMANN_CENTRES) ** 2, axis=1))
    return 3.32236802 - HARTMANN_DEPTHS @ wells


def levy(x):
    w = 1 + (x - 1) / 4
    inner = np.sum((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2))
    last = (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return np.sin(np.pi * w[0]) ** 2 + inner + last


def hs100(x):
    """Problem 100 of Hock and Schittkowski (1981), with its relative error as the value."""
    x1, x2, x3, x4, x5, x6, x7 = x
    value = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    value += 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    ineq = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return gpso.Evaluation(value / 680.6300573 - 1, ineq)


PROBLEMS = {
    "rosenbrock6": (rosen, [(-2, 3)] * 6),
    "ellipsoid6": (ellipsoid, [(-5, 5)] * 6),
    "hartmann6": (hartmann, [(0, 1)] * 6),
    "levy6": (levy, [(-10, 10)] * 6),
    "hs100": (hs100, [(-10, 10)] * 7),
}
BOX = PROBLEMS["rosenbrock6"][1]


def with_gpso(function, workers, calls, seed):
    options = {"host": True, "key": seed, "max_evaluations": calls, "workers": workers}
    with ThreadPoolExecutor(workers) as pool:
        gpso.minimize(function, BOX, executor=pool, **options)


def with_optuna(function, workers, calls, seed):
    import optuna

    def objective(trial):
        return function(np.array([trial.suggest_float(str(i), *BOX[i]) for i in range(len(BOX))]))

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=calls, n_jobs=workers)


def busy_share(solver, workers, median, calls, seed):
    durations, starts, ends = np.random.default_rng(seed), [], []

    def sleeper(x):
        starts.append(time.perf_counter())
        time.sleep(median * durations.lognormal())
        ends.append(time.perf_counter())
        return rosen(x)

    solver(sleeper, workers, calls, seed)
    return (sum(ends) - sum(starts)) / (workers * (max(ends) - min(starts)))


def busy(arguments):
    workers, median, seeds = arguments.workers, arguments.median, range(arguments.seeds or 3)
    calls, solvers = arguments.calls or CALLS_PER_WORKER * workers, {"gpso_jax": with_gpso}
    if importlib.util.find_spec("optuna") and not arguments.alone:
        solvers["Optuna"] = with_optuna
    with_gpso(rosen, workers, calls, 0)
    rows = [
        {"seed": seed}
        | {
            name: 100 * busy_share(run, workers, median, calls, seed)
            for name, run in solvers.items()
        }
        for seed in seeds
    ]
    show("Busy share, %", rows, f"{workers} workers, {calls} calls, a median of {median:g} s.")


def time_to_target(function, box, workers, seed, calls):
    """On a simulated clock, in medians of a call's time. Choosing the points takes none."""
    durations, now, under_way = np.random.default_rng(seed), 0.0, []
    optimizer = gpso.Optimizer(box, key=seed, max_evaluations=calls)
    while True:
        while len(under_way) < workers and not optimizer.done:
            trial = optimizer.ask()
            heapq.heappush(under_way, (now + durations.lognormal(), trial.number, trial))
        if not under_way:
            return np.inf
        now, _, trial = heapq.heappop(under_way)
        answer = function(trial.x)
        value, ineq = answer[:2] if isinstance(answer, gpso.Evaluation) else (answer, [0])
        if value <= TARGET and max(ineq) <= 1e-6:
            return now
        optimizer.tell(trial, answer)


def speedup(arguments):
    workers, seeds, rows = arguments.workers, range(arguments.seeds or 9), []
    for name, problem in PROBLEMS.items():
        one, several = (
            np.median(
                [time_to_target(*problem, n, s, arguments.calls or MOST_CALLS) for s in seeds]
            )
            for n in (1, workers)
        )
        rows.append({"problem": name, "one": one, "several": several, "ratio": one / several})
    mean = np.prod([row["ratio"] for row in rows]) ** (1 / len(rows))
    note = f"Medians of {len(seeds)} seeds. With {workers} workers the ratios' geometric mean is"
    show(f"Time to {TARGET:g}", rows, f"{note} {mean:.2f}.")


def resume(folder, workers, median, calls):
    def simulate(x):  # Local, so that a worker need not import this module and JAX.
        (folder / "begun").touch()
        time.sleep(median * np.random.default_rng().lognormal())
        value = np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        with open(folder / "finished", "a") as file:
            file.write(f"{time.time()} {x.tobytes().hex()}\n")
        return value

    options = {"max_evaluations": calls, "workers": workers, "checkpoint": folder / "run.npz"}
    gpso.minimize(simulate, BOX, host=True, key=0, **options)


def points_in(folder, calls):
    """The answered points of the checkpoint. A copy is read, since opening it may save it."""
    with tempfile.TemporaryDirectory() as other:
        path = shutil.copytree(folder, Path(other, "copy")) / "run.npz"
        with gpso.Optimizer(BOX, key=0, max_evaluations=calls, checkpoint=path) as optimizer:
            log = optimizer.result().log
    return {np.array([row[f"x[{i}]"] for i in range(len(BOX))]).tobytes().hex() for row in log}


def kills(arguments):
    rows, kept, calls = [], set(), arguments.calls or MOST_CALLS
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        settings = folder, arguments.workers, arguments.median, calls
        for delay in np.random.default_rng(0).uniform(0, LATEST_KILL, arguments.kills):
            (folder / "begun").unlink(missing_ok=True)
            (folder / "finished").write_text("")
            process = multiprocessing.get_context("spawn").Process(target=resume, args=settings)
            process.start()
            while process.is_alive() and not (folder / "begun").exists():
                time.sleep(0.01)
            process.join(delay)
            if not process.is_alive():
                return "The run ended before its last kill. Raise --calls."
            killed_at = time.time()
            process.kill()
            process.join()
            lines = [line.split() for line in (folder / "finished").read_text().splitlines()]
            ages = {point: killed_at - float(end) for end, point in lines if float(end) < killed_at}
            repeated, kept = len(ages.keys() & kept), points_in(folder, calls)
            lost = [1000 * age for point, age in ages.items() if point not in kept]
            counts = {"finished": len(ages), "lost": len(lost), "repeated": repeated}
            oldest = {"the oldest lost, ms": max(lost, default=None)}
            rows.append({"killed after, s": delay} | counts | oldest)
    totals = ", ".join(f"{sum(row[name] for row in rows)} {name}" for name in counts)
    show("Kills", rows, f"Calls in all: {totals}.")


FIGURES = {"busy": busy, "speedup": speedup, "kills": kills}


def add_arguments(parser):
    parser.add_argument("figure", choices=FIGURES)
    parser.add_argument("--workers", type=positive, default=8, help="default: 8")
    parser.add_argument("--median", type=float, default=0.5, help="seconds a call (default: 0.5)")
    parser.add_argument("--calls", type=positive, help="another budget for each run")
    parser.add_argument("--seeds", type=positive, help="default: 3 for busy, 9 for speedup")
    parser.add_argument("--kills", type=positive, default=20, help="default: 20")
    parser.add_argument("--alone", action="store_true", help="leave Optuna out")


def main(arguments):
    return FIGURES[arguments.figure](arguments)
