"""A JAX contender, with as few iterations as bring its median error down to a target."""

import importlib

import numpy as np

PILOT = 1000
"""The runs from which that number is found."""


def prepare(work, target, module, options):
    """`work.iterations` is the most that it may have."""
    contender = importlib.import_module(f"experiments.speed.contenders.{module}")
    pilot = work._replace(runs=min(work.runs, PILOT))
    histories = np.asarray(contender.prepare(pilot, history=True, **options)(0))
    errors = np.median(abs(histories - pilot.optima()[:, None]), axis=0)
    # Other problems and seeds need a little margin.
    reached = np.flatnonzero(errors <= 0.8 * target)
    if not len(reached):  # Its error will show that it does not count.
        return lambda seed: np.full(work.runs, np.inf)
    run = contender.prepare(work._replace(iterations=int(reached[0]) + 1), **options)
    run.iterations = int(reached[0]) + 1
    return run
