"""Peers for costly functions, each with its own defaults, as a function of a `Box`."""

import time
from functools import partial

import numpy as np
from scipy import optimize

from experiments.problems.box import Spent

NOMAD_SECONDS = 5
"""The CPU time that a run of NOMAD may take. This cuts its long runs, and so understates it."""


def cobyqa(box, **options):
    """It has no integers, so the box rounds them."""
    task, least = box.task, np.where(np.arange(1, box.size) < box.split, -np.inf, 0)
    limits = optimize.NonlinearConstraint(lambda x: box(x)[1:], least, 0)
    optimize.minimize(
        lambda x: box(x)[0],
        task.x0,
        method="COBYQA",
        bounds=optimize.Bounds(task.lower, task.upper),
        constraints=[limits] if box.size > 1 else [],
        options=options,
    )


def nomad(box):
    import PyNomad

    task, deadline = box.task, time.process_time() + NOMAD_SECONDS

    def blackbox(point):
        try:
            row = box.banded(np.array([point.get_coord(i) for i in range(point.size())]))
        except Spent:
            return 0
        point.setBBO(" ".join(map(str, row)).encode())
        return int(np.isfinite(row).all())

    def late(_):
        return time.process_time() > deadline

    PyNomad.setCustomMegaIterEndCallback(late)
    settings = [
        f"BB_INPUT_TYPE ( {' '.join('I' if whole else 'R' for whole in task.integer)} )",
        "BB_OUTPUT_TYPE OBJ" + " PB" * (box.size - 1),
        f"MAX_BB_EVAL {box.calls}",
        f"SEED {box.seed}",
        "DISPLAY_DEGREE 0",
    ]
    vectors = (np.array(v, float).tolist() for v in (task.x0, task.lower, task.upper))
    PyNomad.optimize(blackbox, *vectors, settings)


SOLVERS = {"cobyqa": cobyqa, "cobyqa-scaled": partial(cobyqa, scale=True), "nomad": nomad}
MODULES = {"cobyqa": "scipy", "cobyqa-scaled": "scipy", "nomad": "PyNomad"}
