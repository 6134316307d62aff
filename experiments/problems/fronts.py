"""Sixteen standard problems in pymoo's default sizes, and two process designs.

Each function takes `xp`, which is NumPy or `jax.numpy`, and points in rows. It gives the lists of
objectives, inequalities and equalities.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

POINTS = 100
TOLERANCE = (1e-6, 1e-4)
"""Ours for inequalities and pymoo's for equalities: the wider default of each, given to both."""


class Case(NamedTuple):
    function: Callable
    bounds: list
    ideal: tuple
    nadir: tuple
    """The corners of the true front, which put hypervolumes on one scale."""
    integers: int = 0
    """How many of the first variables are whole. The cases without any are also in pymoo."""


def zdt(shape, xp, x):
    first, g = x[:, 0], 1 + 9 * x[:, 1:].mean(1)
    if shape == 4:
        g = 1 + (10 + x[:, 1:] ** 2 - 10 * xp.cos(4 * np.pi * x[:, 1:])).sum(1)
    if shape == 6:
        first = 1 - xp.exp(-4 * first) * xp.sin(6 * np.pi * first) ** 6
        g = 1 + 9 * x[:, 1:].mean(1) ** 0.25
    drop = (first / g) ** 2 if shape in (2, 6) else xp.sqrt(first / g)
    if shape == 3:
        drop += first / g * xp.sin(10 * np.pi * first)
    return [first, g * (1 - drop)], [], []


def dtlz1(xp, x):
    a, b, rest = x[:, 0], x[:, 1], x[:, 2:] - 0.5
    size = 0.5 + 50 * (1 + rest**2 - xp.cos(20 * np.pi * rest)).sum(1)
    return [size * a * b, size * a * (1 - b), size * (1 - a)], [], []


def dtlz2(xp, x):
    a, b, size = x[:, 0] * np.pi / 2, x[:, 1] * np.pi / 2, 1 + ((x[:, 2:] - 0.5) ** 2).sum(1)
    return [size * xp.cos(a) * xp.cos(b), size * xp.cos(a) * xp.sin(b), size * xp.sin(a)], [], []


def dtlz7(xp, x):
    g, free = 1 + 9 * x[:, 2:].mean(1), x[:, :2]
    return [*free.T, 3 * (1 + g) - (free * (1 + xp.sin(3 * np.pi * free))).sum(1)], [], []


def c2dtlz2(xp, x):
    objectives = dtlz2(xp, x)[0]
    centres = np.vstack([np.eye(3), np.full(3, 3**-0.5)])
    distances = ((xp.stack(objectives, 1)[:, None] - centres[None]) ** 2).sum(2)
    return objectives, [distances.min(1) - 0.4**2], []


def bnh(xp, x):
    a, b = x.T
    limits = [((a - 5) ** 2 + b**2) / 25 - 1, 1 - ((a - 8) ** 2 + (b + 3) ** 2) / 7.7]
    return [4 * (a**2 + b**2), (a - 5) ** 2 + (b - 5) ** 2], limits, []


def osy(xp, x):
    a, b, c, d, e, f = x.T
    far = 25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2
    linear = [1 - (a + b) / 2, (a + b) / 6 - 1, (b - a) / 2 - 1, (a - 3 * b) / 2 - 1]
    curved = [((c - 3) ** 2 + d) / 4 - 1, 1 - ((e - 3) ** 2 + f) / 4]
    return [-far, (x**2).sum(1)], linear + curved, []


def tnk(xp, x):
    a, b = x.T
    wavy = 1 + 0.1 * xp.cos(16 * xp.arctan2(a, b)) - a**2 - b**2
    return [a, b], [wavy, 2 * ((a - 0.5) ** 2 + (b - 0.5) ** 2) - 1], []


def welded_beam(xp, x):
    weld, length, height, width = x.T
    radius = xp.sqrt(length**2 + (weld + height) ** 2) / 2
    inertia = 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, torsion = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * radius / inertia
    shear = xp.sqrt(direct**2 + torsion**2 + direct * torsion * length / radius)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    bending = 504000 / (width * height**2)
    limits = [shear / 13600 - 1, bending / 30000 - 1, (weld - width) / 4.875, 1 - buckling / 6000]
    return [cost, 2.1952 / (width * height**3)], limits, []


def _mw_distance(xp, x):
    size = x.shape[1]
    miss = x[:, 1:] ** (size - 2) - 0.5 - np.arange(1, size)[None] / (2 * size)
    return 1 + (1 - xp.exp(-10 * miss**2)).sum(1)


def mw1(xp, x):
    a, b = x[:, 0], _mw_distance(xp, x) - 0.85 * x[:, 0]
    return [a, b], [a + b - 1 - 0.5 * xp.sin(2 * np.pi * 2**0.5 * (b - a)) ** 8], []


def mw3(xp, x):
    a = x[:, 0]
    b = 1 + 2 * ((x[:, 1:] + (x[:, :-1] - 0.5) ** 2 - 1) ** 2).sum(1) - a
    wave = xp.sin(0.75 * np.pi * 2**0.5 * (b - a))
    return [a, b], [a + b - 1.05 - 0.45 * wave**6, 0.85 - a - b + 0.3 * wave**2], []


def mw5(xp, x):
    g = _mw_distance(xp, x)
    a, b = g * x[:, 0], g * xp.sqrt(1 - x[:, 0] ** 2)
    angle, square = xp.arctan2(b, a), a**2 + b**2
    wave = xp.sin(6 * (np.pi / 2 - 2 * abs(angle - np.pi / 4)) ** 3)
    inner = [(1 + 0.5 * wave) ** 2 - square, (1 - 0.45 * wave) ** 2 - square]
    return [a, b], [square - (1.7 - 0.2 * xp.sin(2 * angle)) ** 2, *inner], []


def reactors(xp, x):
    """The paper's Example 3 at a demand of 5: the cost of the equipment against the feed."""
    built, volume, feed = x[:, :2], x[:, 2:4], x[:, 4:]
    made = (np.array([[0.9, 0.8]]) * -xp.expm1(-np.array([[0.5, 0.4]]) * volume) * feed).sum(1)
    cost = built @ np.array([7.5, 5.5]) + volume @ np.array([7.0, 6.0])
    limits = [*(volume - 10 * built).T, *(feed - 20 * built).T]
    return [cost, feed.sum(1)], limits, [built.sum(1) - 1, made - 5]


def batch_plant(xp, x):
    """A plant for two products in three stages (CEC 2020's RC14): its cost against its hours."""
    units, volume, batch, cycle = x[:, :3], x[:, 3:6], x[:, 6:8], x[:, 8:]
    sizes, times = np.array([[2, 3, 4], [4, 6, 3]]), np.array([[8, 20, 8], [16, 4, 4]])
    hours = (cycle / batch) @ np.array([40000.0, 20000.0])
    limits = [hours / 6000 - 1]
    for product, stage in np.ndindex(2, 3):
        limits.append(sizes[product, stage] * batch[:, product] / volume[:, stage] - 1)
        limits.append(1 - units[:, stage] * cycle[:, product] / times[product, stage])
    return [250 * (units * volume**0.6).sum(1), hours], limits, []


UNIT = [(0, 1)]
CASES = {
    "zdt1": Case(partial(zdt, 1), UNIT * 30, (0, 0), (1, 1)),
    "zdt2": Case(partial(zdt, 2), UNIT * 30, (0, 0), (1, 1)),
    "zdt3": Case(partial(zdt, 3), UNIT * 30, (0, -0.773), (0.852, 1)),
    "zdt4": Case(partial(zdt, 4), UNIT + [(-5, 5)] * 9, (0, 0), (1, 1)),
    "zdt6": Case(partial(zdt, 6), UNIT * 10, (0.281, 0), (1, 0.921)),
    "dtlz1": Case(dtlz1, UNIT * 7, (0, 0, 0), (0.5, 0.5, 0.5)),
    "dtlz2": Case(dtlz2, UNIT * 10, (0, 0, 0), (1, 1, 1)),
    "dtlz7": Case(dtlz7, UNIT * 10, (0, 0, 2.614), (0.859, 0.859, 6)),
    "bnh": Case(bnh, [(0, 5), (0, 3)], (0, 4), (136, 50)),
    "osy": Case(osy, [(0, 10), (0, 10), (1, 5), (0, 6), (1, 5), (0, 10)], (-274, 4), (-42, 76)),
    "tnk": Case(tnk, [(0, np.pi), (1e-30, np.pi)], (0.042, 0.042), (1.038, 1.038)),
    "welded_beam": Case(
        welded_beam, [(0.125, 5), (0.1, 10), (0.1, 10), (0.125, 5)], (2.38, 4.39e-4), (36.4, 0.0158)
    ),
    "mw1": Case(mw1, UNIT * 15, (0, 0.15), (1, 1)),
    "mw3": Case(mw3, UNIT * 15, (0, 0), (1, 1)),
    "mw5": Case(mw5, UNIT * 15, (0, 0), (1, 1)),
    "c2dtlz2": Case(c2dtlz2, UNIT * 12, (0, 0, 0), (1, 1, 1)),
    "reactors": Case(
        reactors, UNIT * 2 + [(0, 10)] * 2 + [(0, 20)] * 2, (11.12, 5.593), (77.5, 20), integers=2
    ),
    "batch_plant": Case(
        batch_plant,
        [(1, 3)] * 3 + [(250, 2500)] * 3 + [(40, 700), (10, 450), (6, 20), (4, 16)],
        (38499, 683),
        (246000, 6000),
        integers=3,
    ),
}
