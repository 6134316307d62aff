"""The compiled program of a sweep.

A *slot* is one run of one setting of the hyperparameters, for every algorithm of a stack. Slots
are mapped in chunks, chunks follow each other, and each device takes an equal share of them.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from gpso_jax.backend.branching import ACCELERATOR_FORM, by_back_end
from gpso_jax.backend.compiling import jitted
from gpso_jax.backend.devices import sharded
from gpso_jax.engine.keepers import BestPoint
from gpso_jax.engine.run import Run, begin
from gpso_jax.engine.searcher import Searcher
from gpso_jax.engine.step import step
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced, pytree, static, take
from gpso_jax.run.steps import CompiledStep
from gpso_jax.search.hybrid import Hybrid
from gpso_jax.study.batches import Problems
from gpso_jax.study.stacking import stacked, stacked_step


class Outcome(NamedTuple):
    """The end of a run."""

    vector: Any
    fun: Any
    violation: Any
    feasible: Any
    history: Any
    error: Any
    spared: Any = None
    """Points that cost no call of a host function, because `keep_feasible` ruled them out."""

    @classmethod
    def of(cls, best: BestPoint, history: Any, spared: Any) -> "Outcome":
        """For a run's best point."""
        error = (jnp if is_traced(best) else np).zeros_like(best.value)
        error = error if best.error is None else best.error
        feasible = best.score.feasible
        return cls(best.vector, best.value, best.violation, feasible, history, error, spared)


@pytree
class Job:
    """A group of problems, to be solved by a stack of families."""

    problems: Problems
    families: tuple[Hybrid, ...]
    """Each with a leading axis over its settings."""
    slots: Any
    """[chunk, slot, 2]: the setting and the run of each slot."""
    population: int = static()
    iterations: int = static()
    fast_draws: bool = static()
    mesh: Mesh = static()
    portable: bool = static(default=False)
    """Whether it is traced on a CPU as part of a program that may be compiled for any back end."""
    in_turn: bool = static(default=False)
    """Whether a CPU takes the slots of a chunk one after the other."""


def lowered(job: Job, key: Any) -> Any:
    """The program of one job, from the shapes alone, since the values may be traced."""
    shapes = jax.eval_shape(lambda *inputs: inputs, [job], key)
    return jitted(outcomes_of).lower(*shapes)


def keys_of(words: Any, runs: Any) -> jax.Array:
    """The keys of runs. That of run r depends on the user's key and on r alone."""
    key = jax.random.wrap_key_data(words, impl="threefry2x32" if len(words) == 2 else "rbg")
    return jax.vmap(lambda run: jax.random.key_data(jax.random.fold_in(key, run)))(runs)


def outcomes_of(jobs: list[Job], key: jax.Array) -> list[Outcome]:
    """The program itself. Each job's outcomes have leading axes [chunk, problem, slot, family]."""
    return [
        sharded(_run_share, job.mesh)((replace(job, slots=None), key), job.slots) for job in jobs
    ]


def _run_share(common: tuple[Job, jax.Array], chunks: jax.Array) -> Outcome:
    """The outcomes of one device's chunks, in the form for its back end."""
    job, words = common
    run = partial(_run_chunks, job, words)
    if not job.portable:
        return run(chunks, is_cpu(job.mesh))

    def regrouped(leaf: jax.Array) -> jax.Array:
        return leaf.reshape(*chunks.shape[:2], len(job.problems), *leaf.shape[3:]).swapaxes(1, 2)

    def on_cpu() -> Outcome:
        if job.in_turn:
            return jax.tree.map(regrouped, run(chunks.reshape(-1, 1, 2), True))
        return run(chunks, True)

    return by_back_end(on_cpu, lambda: run(chunks, False))


def _run_chunks(job: Job, words: jax.Array, chunks: jax.Array, on_cpu: bool) -> Outcome:
    keys = keys_of(words, chunks[..., 1].ravel()).reshape(*chunks.shape[:2], -1)
    count = len(job.problems)

    def run_chunk(index: jax.Array) -> Outcome:
        chunk, number = index // count, index % count
        start = take(job.problems.start, number)
        slot = partial(_run_slot, job, on_cpu, job.problems.pick(number), start)
        solvers = take(job.families, chunks[chunk, :, 0])
        if chunks.shape[1] == 1:
            return jax.tree.map(lambda leaf: leaf[None], slot(*take((solvers, keys[chunk]), 0)))
        return jax.vmap(slot)(solvers, keys[chunk])

    outcomes = jax.lax.map(run_chunk, jnp.arange(len(chunks) * count, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: leaf.reshape(len(chunks), count, *leaf.shape[1:]), outcomes)


def _run_slot(
    job: Job,
    on_cpu: bool,
    problem: Problem,
    start: Any,
    solvers: tuple[Hybrid, ...],
    key: jax.Array,
) -> Outcome:
    counts = job.problems.counts
    searchers = [solver.searcher(problem, job.population, counts) for solver in solvers]
    runs = [
        begin(problem, s, key, job.iterations, start, counts, job.fast_draws) for s in searchers
    ]

    evaluate = partial(_evaluate_in_turn if on_cpu else evaluate_traced, problem)

    # Without constraints a plain swarm's leader is the best point, and a record of the run's own
    # would be a third of the kernels of a step.
    led = solvers[0].plain and not (sum(counts) or problem.stochastic or problem.space.model)
    runs = [replace(run, keeps_best=not led) for run in runs]

    def best_of(run: Run) -> BestPoint:
        if not led:
            return run.best
        read = partial(_leader_as_best, problem, searchers[0])
        return (read if len(solvers) == 1 else jax.vmap(read))(run.state)

    def advance(carry: Any, _: None) -> tuple[Any, jax.Array]:
        run, memories = carry
        if problem.host:
            run = CompiledStep()(problem, searchers[0], run)
        elif len(solvers) == 1:
            run = step(problem, searchers[0], run, evaluate)
        else:
            run, memories = stacked_step(problem, searchers, run, memories, evaluate)
        return (run, memories), best_of(run).feasible_value(problem)

    first: tuple[Run, Any] = stacked(runs) if len(runs) > 1 else (runs[0], None)
    # With two steps to a turn, a GPU need not copy the swarm. A plain step is quick to compile.
    unroll = 2 if solvers[0].plain and not (on_cpu or problem.host) else 1
    (run, _), history = jax.lax.scan(advance, first, length=job.iterations + 1, unroll=unroll)
    best = best_of(run)
    outcome = Outcome.of(best, history.T, run.spared if problem.host else None)
    return outcome if len(solvers) > 1 else jax.tree.map(lambda leaf: leaf[None], outcome)


def _leader_as_best(problem: Problem, searcher: Searcher, state: Any) -> BestPoint:
    leader, score = searcher.leader(state)
    value = -score.cost if problem.maximize else score.cost
    return BestPoint(problem.space.decode(leader[None])[0], value, jnp.zeros_like(value), score)


# XLA orders the sums of an objective by the shape of the batch. On a CPU it costs little to take
# one swarm at a time, and a run's last digits then do not depend on what runs beside it.
_evaluate_in_turn = jax.custom_batching.sequential_vmap(evaluate_traced)


def is_cpu(mesh: Mesh) -> bool:
    """Whether the devices are CPUs that run their own form of a program."""
    return mesh.devices.flat[0].platform == "cpu" and not ACCELERATOR_FORM
