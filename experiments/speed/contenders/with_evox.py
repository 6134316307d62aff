"""EvoX's PSO on PyTorch, its step mapped over runs and compiled."""

import torch
from evox.algorithms import PSO
from evox.core import Problem, compile, use_state, vmap
from evox.workflows import StdWorkflow

from experiments.speed.work import INERTIA, PULL


class _Problem(Problem):
    def __init__(self, work):
        super().__init__()
        self.work = work
        self.centre = torch.nn.Buffer(torch.zeros(work.dimensions))

    def evaluate(self, points):
        return self.work.penalised(points, self.centre)


def prepare(work, compiled=True):
    torch.set_default_dtype(torch.float64)
    torch.set_grad_enabled(False)
    high = torch.full((work.dimensions,), work.bound)
    workflow = StdWorkflow(PSO(work.population, -high, high, INERTIA, PULL, PULL), _Problem(work))
    begin = vmap(use_state(workflow.init_step), randomness="different")
    step = vmap(use_state(workflow.step), randomness="different")
    step = compile(step) if compiled else step
    shape, centres = (work.runs, work.population, work.dimensions), torch.tensor(work.centres())
    blank = {
        name: value.expand(work.runs, *value.shape).clone()
        for name, value in workflow.state_dict().items()
    }

    def run(seed):
        torch.manual_seed(seed)
        points, velocity = (torch.empty(shape).uniform_(-work.bound, work.bound) for _ in range(2))
        fresh = {"pop": points, "local_best_location": points.clone(), "velocity": velocity}
        state = blank | {f"algorithm.{name}": value for name, value in fresh.items()}
        state = begin(state | {"problem.centre": centres})
        for _ in range(work.iterations):
            state = step(state)
        return state["algorithm.fit"].amin(1).minimum(state["algorithm.global_best_fit"]).numpy()

    return run
