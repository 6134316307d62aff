"""pymoo's PSO, vectorised, without the adaptation and extra evaluations that slow it down."""

from pymoo.algorithms.soo.nonconvex.pso import PSO
from pymoo.core.problem import Problem
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.optimize import minimize

from experiments.speed.work import INERTIA, PULL


class _Problem(Problem):
    def __init__(self, work, centre):
        super().__init__(n_var=work.dimensions, xl=-work.bound, xu=work.bound)
        self.work, self.centre = work, centre

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = self.work.penalised(x, self.centre)


def prepare(work):
    def search(centre, seed):
        sampling, coefficients = FloatRandomSampling(), {"w": INERTIA, "c1": PULL, "c2": PULL}
        swarm = PSO(work.population, sampling, adaptive=False, pertube_best=False, **coefficients)
        end = ("n_gen", work.iterations + 1)
        return minimize(_Problem(work, centre), swarm, end, seed=seed, copy_algorithm=False).F[0]

    return lambda seed: [search(c, seed * work.runs + r) for r, c in enumerate(work.centres())]
