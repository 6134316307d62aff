"""Design an ammonia converter that Cantera simulates, with workers, a timeout and a checkpoint.

    python -m experiments ammonia --calls 300 --checkpoint ammonia.npz --plot ammonia.png

Kill it at any moment: the same command goes on, and repeats only the calls that were under way.
"""

import importlib.util

import numpy as np

import gpso_jax as gpso
from experiments.problems import converter
from experiments.problems.converter import LOWER, START, UPPER, Design

SPACE = Design(gpso.Integer(LOWER.beds, UPPER.beds), *map(gpso.Real, LOWER[1:], UPPER[1:]))


def plant(design):
    outlet = converter.simulate(design)  # Raises where the integrator gives up.
    return gpso.Evaluation(outlet.cost, outlet.ineq, info=outlet._asdict())


def plot(log, path):
    from matplotlib.figure import Figure

    call, cost = np.array(log["call"]), np.array(log["fun"], float)
    feasible, failed = np.array(log["feasible"]), np.isnan(cost)
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    ax.plot(call[~feasible], cost[~feasible], ".", color="silver", label="infeasible")
    ax.plot(call[feasible], cost[feasible], ".", label="feasible")
    ax.plot(call, np.fmin.accumulate(np.where(feasible, cost, np.nan)), label="best so far")
    along_the_top = {"transform": ax.get_xaxis_transform(), "color": "firebrick"}
    ax.plot(call[failed], np.full(failed.sum(), 0.98), "x", label="failed", **along_the_top)
    ax.set(xlabel="Call", ylabel="Cost", yscale="log")
    ax.legend()
    figure.savefig(path)


def add_arguments(parser):
    parser.add_argument("--calls", type=int, default=300)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--timeout", type=float, default=30, help="seconds for one call")
    parser.add_argument("--checkpoint", help="a file to save in and resume from")
    parser.add_argument("--plot", help="a file for the picture of all calls")


def main(given):
    if importlib.util.find_spec("cantera") is None:
        raise SystemExit('This needs Cantera: pip install ".[cantera]"')
    problem = gpso.Problem(plant, SPACE, host=True, on_error="skip", timeout=given.timeout)
    options = {"workers": given.workers, "checkpoint": given.checkpoint}
    result = gpso.solve(problem, key=0, x0=START, max_evaluations=given.calls, **options)
    print(result, result.info, sep="\n")
    print(f"{result.fun / converter.OPTIMUM - 1:.1%} above the best known cost")
    if given.plot:
        plot(result.log, given.plot)
