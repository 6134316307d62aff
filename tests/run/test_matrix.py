"""Every entry point against every feature. The manual's table says what each cell must do."""

import re
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Evaluation, Problem, Real

LINE, OF_PROBLEM = Real(-5, 5), ("stochastic", "timeout")
USUAL = {"algorithm": gpso.DE(), "population": 8, "iterations": 9, "key": 0}


def table_of_the_manual():
    text = (Path(__file__).parents[2] / "docs/solving.md").read_text("utf-8")
    section = text.partition("## What works where")[2].partition("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    head, _, *rows = (
        [re.sub("`", "", cell).strip() for cell in line.split("|")[1:-1]] for line in lines
    )
    return {
        (entry, row[0]): cell for row in rows for entry, cell in zip(head[1:], row[1:], strict=True)
    }


def problem_of(function, options, host):
    own = {name: options.pop(name) for name in OF_PROBLEM if name in options}
    return Problem(function, LINE, host=host, **own)


def solve(function, host=True, **options):
    problem = problem_of(function, options, host)
    return gpso.solve(problem, **options)


def solve_in_jit(function, **options):
    return jax.block_until_ready(jax.jit(lambda: solve(function, **options))())


def pareto(function, **options):
    def both(x, *seed):
        answer = function(x, *seed)
        return answer._replace(value=[answer.value, answer.value + 1])

    if "known" in options:
        options["known"] = [{"x": r["x"], "f1": r["fun"], "f2": r["fun"]} for r in options["known"]]
    return gpso.pareto(both, LINE, host=True, **options | {"algorithm": None})


def optimizer(function, **options):
    with gpso.Optimizer(LINE, **options) as lab:
        while not lab.done:
            trial = lab.ask()
            lab.tell(trial, function(trial.x, *[trial.seed][: trial.seed is not None]))
        return lab.result()


def sweep(function, algorithm, **options):
    problem = problem_of(function, options, host=True)
    return gpso.sweep(problem, algorithm, runs=1, **options)


def step(function, **options):
    problem = problem_of(function, options, host=True)
    state = gpso.init(problem, **options)
    for _ in range(options["iterations"] + 1):
        state = gpso.step(state)
    return state.result()


ENTRIES = {
    "solve, host": solve,
    "solve, traced": lambda function, **options: solve(function, host=False, **options),
    "solve in jit, host": solve_in_jit,
    "pareto, host": pareto,
    "Optimizer": optimizer,
    "sweep, host": sweep,
    "init and step, host": step,
}


def bowl(x, *seed):
    return Evaluation((x - 1) ** 2)


def best(result):
    return float(np.min(result.fun))


def point(result):
    return float(np.ravel(jax.tree.leaves(result.x)[0])[0])


def small_budget(run, folder):
    """Only fitted models find the bottom of a parabola to twelve digits in 18 calls."""
    if run is sweep:
        return (
            best(run(bowl, algorithm=gpso.Surrogate(), key=0, population=6, iterations=2)) < 1e-12
        )
    if run is step:
        return best(run(bowl, algorithm=gpso.Surrogate(), key=0, iterations=17)) < 1e-12
    result = run(bowl, key=0, max_evaluations=18)
    assert result.nfev == 18
    return best(result) < 1e-12 and "Surrogate" in result.method


def stochastic(run, folder):
    def noisy(x, key):
        is_seed = isinstance(key, int)
        noise = np.random.default_rng(key).normal() if is_seed else jax.random.normal(key)
        return Evaluation((x - 1) ** 2 + noise)

    result = run(noisy, stochastic=True, **USUAL | {"iterations": 30})
    return 0.05 < float(np.max(result.error)) < 0.5


def lanes(run, folder):
    return 80 < run(bowl, lanes=2, **USUAL).nfev <= 161


def checkpoint(run, folder):
    first = run(bowl, checkpoint=folder / "run.npz", **USUAL)
    with pytest.warns(UserWarning, match="another key"):
        again = run(bowl, checkpoint=folder / "run.npz", **USUAL | {"key": 1})
    return (best(again), again.nfev) == (best(first), first.nfev)


def log(run, folder):
    result = run(bowl, **USUAL)
    if result.log is None:
        return None
    values = result.log["f1" if run is pareto else "fun"]
    return len(values) == result.nfev and best(result) in values


def info(run, folder):
    result = run(lambda x: Evaluation((x - 1) ** 2, info=2 * x), **USUAL)
    return None if result.info is None else np.ravel(result.info)[0] == 2 * point(result)


def timeout(run, folder):
    started = []

    def hangs_once(x):
        started.append(x)
        if len(started) == 3:
            time.sleep(3)
            return Evaluation(-1.0)
        return bowl(x)

    return best(run(hangs_once, timeout=0.5, **USUAL)) >= 0


def x0(run, folder):
    return point(run(bowl, x0=1.0, **USUAL)) == 1


def known(run, folder):
    result = run(bowl, known=[{"x": 4.0, "fun": -1.0}], **USUAL)
    return (point(result), best(result)) == (4, -1)


def on_threads(run, **options):
    threads = set()

    def noting(x):
        threads.add(threading.current_thread().name)
        return bowl(x)

    with ThreadPoolExecutor(2, "pool") as pool:
        run(noting, **options, executor=pool, **USUAL)
    return all(name.startswith("pool") for name in threads)


def workers(run, folder):
    with ThreadPoolExecutor(2) as pool:
        executor = {"executor": pool} if run in (solve, pareto) else {}
        return best(run(bowl, workers=2, **executor, **USUAL)) < 0.1


FEATURES = {"small budget": small_budget, "executor": lambda run, folder: on_threads(run)}
FEATURES |= {f.__name__: f for f in (stochastic, lanes, checkpoint, log, info, timeout, x0, known)}
FEATURES["workers"] = workers
CELLS = table_of_the_manual()


def test_the_manual_has_every_cell():
    assert set(CELLS) == {(entry, feature) for entry in ENTRIES for feature in FEATURES}


def marked(entry, feature):
    compiles = feature in ("small budget", "stochastic") or re.search("traced|jit|pareto", entry)
    is_slow = compiles and CELLS[entry, feature] != "refused"
    return pytest.param(entry, feature, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize(("entry", "feature"), [marked(*cell) for cell in CELLS])
def test_a_cell_works_or_is_refused_by_name(entry, feature, tmp_path):
    cell, attempt = CELLS[entry, feature], FEATURES[feature]
    if cell == "refused":
        with pytest.raises((TypeError, ValueError, AttributeError), match=feature):
            attempt(ENTRIES[entry], tmp_path)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcome = attempt(ENTRIES[entry], tmp_path)
    if cell == "warns":
        assert outcome is None and any(feature in str(warning.message) for warning in caught)
    else:
        assert outcome == {"yes": True, "Surrogate()": True, "no models": False, "None": None}[cell]
