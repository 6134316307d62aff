"""The work that every contender is given. The functions run in NumPy, JAX and PyTorch alike."""

from typing import NamedTuple

import numpy as np

INERTIA, PULL = 0.7298, 1.49618
"""The coefficients of every standard PSO here, which are the defaults of `gpso.PSO`."""
PENALTY = 10.0
"""More than any Lagrange multiplier of the disc problems, so the penalty moves no optimum."""


class Work(NamedTuple):
    """`runs` searches, of the sphere or, if `constrained`, each of its own disc problem.

    A disc problem asks for the point of the unit disc that is nearest to a centre outside it.
    """

    runs: int
    population: int
    dimensions: int
    iterations: int
    constrained: bool = False

    @property
    def bound(self):
        """The box reaches from −bound to bound."""
        return 3.0 if self.constrained else 100.0

    @property
    def evaluations(self):
        """Of one run."""
        return self.population * (self.iterations + 1)

    def centres(self):
        """One row for each run. The sphere ignores its row."""
        points = np.random.default_rng(0).normal(size=(self.runs, self.dimensions))
        radii = np.random.default_rng(1).uniform(1.5, 2.5, (self.runs, 1))
        return points * radii / np.linalg.norm(points, axis=1, keepdims=True)

    def optima(self):
        if not self.constrained:
            return np.zeros(self.runs)
        return (np.linalg.norm(self.centres(), axis=1) - 1) ** 2

    def penalised(self, x, centre):
        """The objective of points in rows, for solvers that take no constraints."""
        if not self.constrained:
            return sphere(x)
        excess = outside(x, centre)
        return distance(x, centre) + PENALTY * excess * (excess > 0)

    def __str__(self):
        what = "disc problem" if self.constrained else "run"
        return (
            f"{self.runs:,} {what}{'s' * (self.runs > 1)} × {self.population:,} particles × "
            f"{self.dimensions:,}-D × {self.iterations:,} iterations"
        )


def sphere(x):
    return (x * x).sum(-1)


def distance(x, centre):
    return sphere(x - centre)


def outside(x, centre):
    return sphere(x) - 1
