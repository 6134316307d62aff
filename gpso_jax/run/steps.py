"""The step with each way of evaluating: in the compiled program, on devices, or in Python."""

from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from gpso_jax.backend.devices import dealt_out, from_all_devices, split_among
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Searcher
from gpso_jax.engine.step import keys_for, step
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take
from gpso_jax.run.budget import Setup
from gpso_jax.run.halves import Halves
from gpso_jax.run.host import HostEvaluator, evaluate_by_callback, without_functions
from gpso_jax.search.lanes import Lanes


class CompiledStep(NamedTuple):
    """The step, for use inside a compiled program. Host functions are reached by callback."""

    mesh: Mesh | None = None

    def __call__(self, problem: Problem, searcher: Searcher, run: Run) -> Run:
        if self.mesh is not None and self.shards(searcher):
            on_own_lanes = split_among(_lanes_step, self.mesh, split_of(run, True))
            return on_own_lanes((problem, searcher), run)
        tallies = []

        def evaluate(vectors: jax.Array, *keys: jax.Array) -> Outputs:
            if problem.host:
                answer, tally = evaluate_by_callback(problem, vectors, *keys)
                tallies.append(tally)
                return answer
            if self.mesh is not None:
                return dealt_out(evaluate_traced, problem, (vectors, *keys), self.mesh)
            return evaluate_traced(problem, vectors, *keys)

        run = step(problem, searcher, run, evaluate)
        for failed, spared in tallies:
            spared = None if run.spared is None else run.spared + spared
            run = replace(run, failures=run.failures + failed, spared=spared)
        return run

    def shards(self, searcher: Searcher) -> bool:
        """Whether each device gets whole lanes. If not, the points are dealt out one by one."""
        devices = 1 if self.mesh is None else self.mesh.size
        return isinstance(searcher, Lanes) and devices > 1 and searcher.count % devices == 0


def split_of(run: Run, lanes: bool) -> Any:
    """Which parts of a run are split among devices: at most the searcher's state."""
    return replace(jax.tree.map(lambda _: False, run), state=lanes)


def _lanes_step(common: tuple[Problem, Lanes], run: Run) -> Run:
    problem, lanes = common
    after = step(problem, replace(lanes, sharded=True), run, partial(evaluate_traced, problem))
    bests = from_all_devices(take(after.best, None))
    agreed = run.with_best(take(bests, bests.score.argbest()))
    return replace(after, best=agreed.best, improved_at=agreed.improved_at)


class HostStep:
    """The step in plain Python, so that a simulator's exception arrives as it was raised."""

    def __init__(self, problem: Problem, setup: Setup, halves: Halves) -> None:
        self.problem, self.setup, self.halves = without_functions(problem), setup, halves
        self.searcher = cache(partial(setup.searcher, self.problem))
        """For given numbers of constraints."""

    def __call__(self, run: Run, host: HostEvaluator, instead: Any = None) -> Run:
        """Vectors evaluated `instead` of the searcher's only compete for the best point."""
        problem, halves, vectors = self.problem, self.halves, instead
        if instead is None:
            vectors = halves.waiting(problem, self.searcher(run.counts), run)
        host.guess = run.counts
        answer = host(vectors, *keys_for(run, vectors))
        if host.shape != run.counts:
            run = self.setup.resized(problem, run, host.shape)
        if instead is not None:
            run = jax.jit(Run.keeping_best)(run, problem, vectors, answer)
            return replace(run, steps=run.steps + 1)
        searcher = self.searcher(run.counts)
        run = halves.told(problem, searcher, run, vectors, answer)
        return step(problem, searcher, run, host) if searcher.unfinished(run.state) else run
