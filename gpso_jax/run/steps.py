"""The step inside a compiled program, which evaluates there, on devices, or by a callback."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from gpso_jax.backend.devices import dealt_out, from_all_devices, split_among
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Searcher
from gpso_jax.engine.step import step
from gpso_jax.host.callback import evaluate_by_callback
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take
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
    """Which parts of a run are split among devices: at most those of the lanes."""
    return replace(
        jax.tree.map(lambda _: False, run),
        state=lanes,
        offered=None if run.offered is None else lanes,
    )


def _lanes_step(common: tuple[Problem, Lanes], run: Run) -> Run:
    problem, lanes = common
    after = step(problem, replace(lanes, sharded=True), run, partial(evaluate_traced, problem))
    bests = from_all_devices(take(after.best, None))
    agreed = run.with_keeper(take(bests, bests.score.argbest()))
    return replace(after, keeper=agreed.keeper, improved_at=agreed.improved_at)
