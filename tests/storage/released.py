"""One run of every kind that a checkpoint can hold, through the public API alone.

Run as a script, this writes the fixtures that are missing, with whichever version of the package
it imports. To write those of a release, run it with that release first on the path:

    PYTHONPATH=path/to/release python tests/storage/released.py

`fixtures/FORMAT_NAME.npz` is a checkpoint, and `fixtures/FORMAT_NAME.json` is what its run
reported. Never change a case whose fixture exists: its problem is part of the fixture.
"""

import collections
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from gpso_jax import Choice, Evaluation, Integer, Real

FIXTURES = Path(__file__).resolve().with_name("fixtures")

CALLS = collections.deque()
"""The arguments of every call of a host function, as JSON. A checkpoint does not look into a deque,
so this is no part of a problem's identity."""


def plain(tree):
    """The tree with lists and Python's numbers in place of arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), tree)


def host(function):
    """The function, noting its calls. If KILL_AFTER is set, it dies after that many of them."""

    def noting(*arguments):
        if os.environ.get("KILL_AFTER") == str(len(CALLS)):
            print(json.dumps(list(CALLS)), flush=True)
            os.kill(os.getpid(), signal.SIGKILL)
        CALLS.append(json.dumps(plain(arguments), sort_keys=True))
        return function(*arguments)

    return noting


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def mixed(v):
    x, n = v["x"], v["n"]
    cost = ((x - 1.5) ** 2).sum() + (n - 2.6) ** 2
    return Evaluation(cost, ineq=x @ x - n, eq=x[0] - 2 * x[1])


def noisy_traced(x, key):
    return ((x - 1) ** 2).sum() + 0.1 * jax.random.normal(key)


def noisy_host(x, seed):
    return ((x - 1) ** 2).sum() + 0.1 * np.random.default_rng(seed).normal()


def two_distances(x):
    return Evaluation(jnp.stack([x @ x, (x - 1) @ (x - 1)]), ineq=0.2 - x[0])


def two_distances_host(x):
    return Evaluation([x @ x, (x - 1) @ (x - 1)], ineq=0.2 - x[0])


def reactor(v):
    if v["temperature"] > 440:
        raise RuntimeError("diverged")
    activity = {"iron": 1.0, "nickel": 1.6, "cobalt": 1.3}[v["catalyst"]]
    rate = activity * np.exp((v["temperature"] - 400) / 50)
    conversion = 1 - np.exp(-rate * v["stages"] / (10 * v["flow"]))
    profit = conversion * v["flow"] ** 0.5 - 0.05 * v["stages"]
    info = {"conversion": float(conversion), "regime": "hot" if rate > 1 else "cold"}
    return Evaluation(profit, ineq=[0.5 - conversion, rate - 2.5], info=info)


def solve_model(**options):
    return gpso.solve(gpso.read_nl(FIXTURES / "model.nl"), **options)


class Case(NamedTuple):
    """A run, the limit that ended it, and a higher one."""

    call: Callable
    limit: str
    first: int
    higher: int
    bits: int = 64
    killed_after: int | None = None
    """The number of calls that had finished when the process was killed."""

    def run(self, checkpoint, extended=False):
        """Start or resume the run, and leave its host function's calls in `CALLS`."""
        CALLS.clear()
        before = jax.config.jax_enable_x64
        jax.config.update("jax_enable_x64", self.bits == 64)
        try:
            limit = {self.limit: self.higher if extended else self.first}
            return self.call(key=0, checkpoint=checkpoint, **limit)
        finally:
            jax.config.update("jax_enable_x64", before)


PLANE, CUBE = Real(-2, 2, shape=2), Real(-2, 2, shape=3)
MIXED = {"x": PLANE, "n": Integer(0, 9)}
PLANT = {
    "catalyst": Choice(["iron", "nickel", "cobalt"]),
    "flow": Real(0.01, 100, log=True),
    "stages": Integer(1, 8),
    "temperature": Real(350, 470),
}
_traced = partial(gpso.minimize, rosenbrock)
_host = partial(gpso.minimize, host(rosenbrock), PLANE, host=True)
_plant = partial(gpso.maximize, host(reactor), PLANT, host=True, on_error="skip")
_noisy = partial(gpso.minimize, stochastic=True)
BUDGET, STEPS = "max_evaluations", "iterations"

CASES = {
    "surrogate_traced": Case(partial(_traced, PLANE), BUDGET, 20, 30),
    "surrogate_host": Case(_host, BUDGET, 20, 30),
    "surrogate_plant": Case(_plant, BUDGET, 30, 40),
    "patience_host": Case(partial(_host, patience=1000), BUDGET, 60, 90),
    "sharing": Case(partial(_traced, CUBE), STEPS, 8, 16),
    "polish": Case(partial(gpso.minimize, mixed, MIXED), STEPS, 6, 12),
    "lbfgs_32_bits": Case(partial(_traced, PLANE), STEPS, 8, 16, bits=32),
    "hybrid_lanes": Case(partial(_traced, PLANE, lanes=2, population=6), STEPS, 6, 12),
    "cmaes_traced": Case(partial(_traced, CUBE, algorithm=gpso.CMAES()), STEPS, 6, 12),
    "cmaes_host": Case(partial(_host, algorithm=gpso.CMAES()), BUDGET, 60, 120),
    "stochastic_traced": Case(partial(_noisy, noisy_traced, PLANE), BUDGET, 600, 1200),
    "stochastic_host": Case(partial(_noisy, host(noisy_host), PLANE, host=True), BUDGET, 100, 200),
    "pareto_traced": Case(
        partial(gpso.pareto, two_distances, PLANE, points=10, population=10), STEPS, 5, 10
    ),
    "pareto_host": Case(
        partial(gpso.pareto, host(two_distances_host), PLANE, points=10, host=True), BUDGET, 80, 160
    ),
    "model": Case(solve_model, STEPS, 5, 10),
    "plant": Case(_plant, STEPS, 3, 6),
    "plant_killed": Case(_plant, STEPS, 3, 6, killed_after=55),
}


def report(result):
    """What a `Result` or a `Front` says, as JSON holds it."""
    fields = ["x", "fun", "violation", "feasible", "status", "nfev", "nit", "failures"]
    if isinstance(result, gpso.Front):
        return {name: plain(getattr(result, name)) for name in fields}
    fields += ["history", "ineq", "eq", "error", "info"]
    log = None if result.log is None else [plain(dict(row)) for row in result.log]
    return {name: plain(getattr(result, name)) for name in fields} | {"log": log}


def _write(name, case, checkpoint):
    """Run a case into `checkpoint`, and give its report. That of a killed run is of an unbroken
    one, with the calls that had finished before the kill."""
    if case.killed_after is None:
        return report(case.run(checkpoint)) | {"calls": list(CALLS)}
    child = subprocess.run(
        [sys.executable, __file__, name, checkpoint],
        env=os.environ | {"KILL_AFTER": str(case.killed_after)},
        stdout=subprocess.PIPE,
    )
    assert child.returncode == -signal.SIGKILL
    return report(case.run(None)) | {"calls": json.loads(child.stdout)}


def _format():
    with tempfile.TemporaryDirectory() as folder:
        CASES["cmaes_host"].run(f"{folder}/run.npz")
        with np.load(f"{folder}/run.npz") as file:
            return json.loads(file["header.json"])["version"]


def _as_lines(reported):
    """JSON with a line for each field."""
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in reported.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def main():
    """Write the fixtures that this version's format lacks."""
    version = _format()
    for name, case in CASES.items():
        if (FIXTURES / f"{version}_{name}.json").exists():
            continue
        with tempfile.TemporaryDirectory() as folder:
            reported = _write(name, case, f"{folder}/{version}_{name}.npz")
            for file in Path(folder).iterdir():
                shutil.copyfile(file, FIXTURES / file.name)
        (FIXTURES / f"{version}_{name}.json").write_text(_as_lines(reported))
        print(f"Wrote {version}_{name} with {Path(gpso.__file__).parent}")


if __name__ == "__main__":
    if sys.argv[1:]:
        CASES[sys.argv[1]].run(sys.argv[2])
    else:
        main()
