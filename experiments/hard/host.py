"""Tasks whose function is compiled C: COCO's suites, and ESA's GTOP trajectories."""

import contextlib
import time
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import gpso_jax as gpso
from experiments import coco
from experiments.hard.solvers import arguments_of, parse

GTOP = {
    "Cassini1": 4.9307,
    "Cassini2": 8.383,
    "Gtoc1": -1_581_950,
    "Rosetta": 1.343,
    "Messenger": 8.630,
}
"""The best known values."""
_FINISHED = -1e30
"""What the function gives once the task is over. As a target, it stops our solver."""


class Task(NamedTuple):
    """`load()` gives a problem with COCO's interface, and its optimum."""

    load: Any
    evaluations: int
    population: int | None = None
    offset: float = 0.0
    """Added to the error, to give the value that is reported."""

    def run(self, label, seed):
        counted, name = Counted(*self.load(), self.evaluations), parse(label)[0]
        began = time.process_time()
        if name in PEERS:
            generator = np.random.default_rng(seed)
            while not counted.finished:  # One that stops early starts again.
                PEERS[name](counted, generator)
        else:
            _with_ours(counted, seed, {"population": self.population} | arguments_of(label))
        seconds = time.process_time() - began
        value = counted.error + self.offset
        return {"value": value, "evaluations": counted.spent, "cpu_seconds": seconds}


class Counted(coco.Counted):
    """For solvers in compiled code, through which an exception cannot pass."""

    @property
    def finished(self):
        return self.spent == self.budget or self.error <= coco.TARGETS[-1]

    def quietly(self, points):
        with contextlib.suppress(coco.Finished):
            if not self.finished:
                return self(np.asarray(points))
        return np.full(len(points), _FINISHED)


def _relay(points):
    """Calls the current task from within the loop, which so compiles once for each shape."""
    values = jax.ShapeDtypeStruct(points.shape[:1], float)
    return jax.pure_callback(_call_current, values, points, vmap_method="sequential")


def _call_current(points):
    return _relay.current.quietly(points)


def _with_ours(counted, seed, arguments):
    _relay.current, box = counted, list(zip(counted.low, counted.high, strict=True))
    problem = gpso.Problem(_relay, box, integrality=counted.integer, vectorized=True)
    gpso.solve(problem, key=seed, max_evaluations=counted.budget, target=_FINISHED, **arguments)


def _with_cma(counted, generator):
    with contextlib.suppress(coco.Finished):
        coco.with_cma(counted, generator)


def _with_fcmaes(counted, generator):
    """What each worker of `fcmaes.retry.minimize` does: differential evolution, then CMA-ES."""
    from fcmaes.optimizer import de_cma
    from scipy.optimize import Bounds

    np.random.seed(generator.integers(1, 2**31))  # It divides the budget with NumPy's global state.
    search = de_cma(min(50_000, max(counted.budget - counted.spent, 1000)))
    box, sigma = Bounds(*counted.rounding_box()), [generator.uniform(0.05, 0.1)] * len(counted.low)
    search.minimize(lambda x: counted.quietly([x])[0], box, None, sigma, generator)


def _with_minion(name, counted, generator):
    import minionpy

    minionpy.Minimizer(
        lambda points: counted.quietly(points).tolist(),
        list(zip(*counted.rounding_box(), strict=True)),
        algo=name,
        seed=int(generator.integers(1, 2**31)),
        maxevals=max(counted.budget - counted.spent, 1000),
        callback=lambda _: bool(counted.finished),
    ).optimize()


PEERS = {"cma": _with_cma, "fcmaes": _with_fcmaes} | {
    name: partial(_with_minion, name) for name in ("ARRDE", "LSRTDE")
}


def bbob(suite, dimensions, evaluations, instances, functions=range(1, 25)):
    """The value is the error."""

    def load(function, instance):
        chosen = (suite, instances, (function,), dimensions)
        problem = coco.suite_of(*chosen).get_problem(instance - 1)
        return problem, coco.optima(*chosen)[problem.id]

    return {
        f"f{function:02}-i{instance}": Task(partial(load, function, instance), evaluations)
        for instance in range(1, instances + 1)
        for function in functions
    }


def unimodal(instances):
    """The functions that CMA-ES solves without restarts, at pycma's own population."""
    return {
        f"{n}d-{name}": task._replace(population=4 + int(3 * np.log(n)))
        for n in (10, 40)
        for name, task in bbob("bbob", n, 200_000, instances, (1, 2, 5, 6, 10, 11, 12, 14)).items()
    }


class _Trajectory:
    """A problem of GTOP with COCO's interface."""

    number_of_integer_variables = 0

    def __init__(self, name):
        from fcmaes import astro

        self._problem = getattr(astro, name)()
        self.lower_bounds = np.array(self._problem.bounds.lb, float)
        self.upper_bounds = np.array(self._problem.bounds.ub, float)
        self.dimension = len(self.lower_bounds)

    def __call__(self, x):
        return self._problem.fun(np.array(x))


def gtop():
    def load(name):
        return _Trajectory(name), GTOP[name]

    return {name: Task(partial(load, name), 300_000, offset=best) for name, best in GTOP.items()}
