"""The one step that every driver repeats: decode → evaluate → select → move.

The move comes last, so a run always holds positions that wait for their values, and its first
step, on the starting points, is like any other. The parts between evaluations are jitted one by
one, so the step also runs as plain Python around a function that JAX cannot trace.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import Algorithm, check_move, clipped
from gpso_jax.algorithms.draws import next_seed
from gpso_jax.engine.hybrid import Hybrid
from gpso_jax.engine.run import Run, new_swarm, repairs, scatter
from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take, where
from gpso_jax.problem.ranking import Score, score
from gpso_jax.refine import polish, repair
from gpso_jax.refine.rounds import Candidate

Evaluate = Callable[[jax.Array], Evaluation]
_part = partial(jax.jit, inline=True)


def step(problem: Problem, solver: Hybrid, run: Run, evaluate: Evaluate) -> Run:
    """Evaluate the waiting points, and choose the next."""
    vectors = waiting(problem, run)
    return finish(problem, solver, run, (vectors, evaluate(vectors)), evaluate)


def finish(
    problem: Problem,
    solver: Hybrid,
    run: Run,
    evaluated: tuple[jax.Array, Evaluation],
    evaluate: Evaluate,
) -> Run:
    """The rest of a step, once the waiting vectors have their answer."""
    vectors, answer = evaluated
    run = note(problem, run, vectors, answer)
    steps = repairs(problem, solver, run.counts)
    if steps:
        run, answer = _repaired(problem, run, answer, evaluate, steps)
    return conclude(problem, solver, run, answer)


def stacked_step(
    problem: Problem,
    algorithms: tuple[Algorithm, ...],
    runs: Run,
    memories: tuple[Any, ...],
    evaluate: Evaluate,
) -> tuple[Run, tuple[Any, ...]]:
    """`step` for a stack of runs, one per plain algorithm.

    Each algorithm moves its own slice and the rest is mapped over the stack, so the objective
    compiles once. Mapping a switch over the algorithms would run every one in every lane.
    """

    def settle(run: Run) -> Run:
        vectors = waiting(problem, run)
        answer = evaluate(vectors)
        return _select(note(problem, run, vectors, answer), score(problem, answer))

    runs = jax.vmap(settle)(runs)
    moves = [
        _move(algorithm, replace(take(runs, index), memory=memory))
        for index, (algorithm, memory) in enumerate(zip(algorithms, memories, strict=True))
    ]
    swarms = replace(runs.swarm, position=jnp.stack([run.swarm.position for run in moves]))
    return jax.vmap(_count)(replace(runs, swarm=swarms)), tuple(run.memory for run in moves)


@_part
def waiting(problem: Problem, run: Run) -> jax.Array:
    """The vectors to evaluate next: the swarm's, then the polish's."""
    positions = run.swarm.position
    if run.polish is not None:
        positions = jnp.concatenate([positions, polish.probes(problem, run.counts, run.polish)])
    vectors = problem.space.decode(positions)
    if run.start is None or not any(problem.space.kinds):
        return vectors
    # exp(log(x)) need not be x, and a starting point must be evaluated exactly as given.
    count = len(run.start)
    return vectors.at[:count].set(jnp.where(run.steps == 0, run.start, vectors[:count]))


@_part
def note(problem: Problem, run: Run, vectors: jax.Array, answer: Evaluation) -> Run:
    """Keep the best of evaluated points."""
    if not run.keeps_best:
        return run
    best = run.best.updated(problem, vectors, answer)
    improved = best.score.beats(run.best.score) | (run.steps == 0)
    return replace(run, best=best, improved_at=jnp.where(improved, run.steps + 1, run.improved_at))


@_part
def conclude(problem: Problem, solver: Hybrid, run: Run, answer: Evaluation) -> Run:
    """Select and move, given the values of the waiting points."""
    population, scores = len(run.swarm.position), score(problem, answer)
    run = _select(run, take(scores, slice(population)))
    if run.polish is not None:
        swarm, probes = run.swarm, slice(population, None)
        leader = take(Candidate(swarm.personal_best, swarm.score), swarm.score.argbest())
        advanced = polish.advance(
            problem, run.polish, *take((answer, scores), probes), leader, run.draws("polish")
        )
        run = replace(run, polish=advanced)
    run = _move(solver.search, run)
    if run.record is not None:
        run = _restart_if_spent(problem, solver, run, *run.record)
    return _count(run)


def _select(run: Run, scores: Score) -> Run:
    return replace(run, swarm=run.swarm.select(scores))


def _move(algorithm: Algorithm, run: Run) -> Run:
    swarm = run.swarm
    moved = algorithm.move(swarm, run.memory, run.draws("move"))
    check_move(algorithm, swarm, run.memory, moved)
    # `best` reads the old positions. Unless the new ones depend on it, XLA copies the old ones.
    low = swarm.low + 0 * (run.best.vector[0] > 0).astype(swarm.low.dtype)
    position = clipped(moved[0].astype(low.dtype), low[None], swarm.high[None])
    memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved[1], run.memory)
    return replace(run, swarm=replace(swarm, position=position), memory=memory)


def _count(run: Run) -> Run:
    return replace(run, seed=next_seed(run.seed), steps=run.steps + 1)


def _restart_if_spent(
    problem: Problem, solver: Hybrid, run: Run, record: Score, since: jax.Array
) -> Run:
    """Draw a new population if this one has converged, or has long stopped improving."""
    swarm = run.swarm
    best = take(swarm.score, swarm.score.argbest())
    record, since = where(best.beats(record), (best, swarm.iteration), (record, since))
    idle, spread = swarm.iteration - since, abs(swarm.score.cost - best.cost).max()
    converged = (spread <= 1e-12 * abs(best.cost)) & (idle > 5)
    # Closing in on something that is plainly worse than the run's best is not worth finishing.
    outdone = run.best.score.feasible & (spread < 0.1 * (best.cost - run.best.score.cost))
    spent = converged | outdone | (idle > 50 + 3 * problem.space.size)
    position = scatter(problem, run.draws("restart"))
    fresh = new_swarm(problem, solver, position, swarm.iterations, record.excess is not None)
    nothing = (Score.worst((), record.excess is not None), jnp.int32(0))
    swarm, memory, kept = where(spent, (*fresh, nothing), (swarm, run.memory, (record, since)))
    return replace(run, swarm=swarm, memory=memory, record=kept)


def _repaired(
    problem: Problem, run: Run, answer: Evaluation, evaluate: Evaluate, steps: int
) -> tuple[Run, Evaluation]:
    """The run with its swarm repaired, and the answer with the swarm's rows to match."""

    def measured(run: Run, positions: jax.Array) -> tuple[Run, Evaluation]:
        vectors = _decode(problem, positions)
        found = evaluate(vectors)
        return note(problem, run, vectors, found), found

    positions, probed = run.swarm.position, None
    count = len(positions)
    if not problem.autodiff:
        run, probed = measured(run, _repair_probes(problem, positions))
    state = _start_repair(problem, positions, take(answer, slice(count)), probed)
    for _ in range(steps):
        positions = _propose_repair(problem, state)
        run, found = measured(run, positions)
        state = _update_repair(problem, state, positions, found)
    answer = jax.tree.map(
        lambda new, old: jnp.concatenate([new, old[count:]]), state.answer, answer
    )
    return replace(run, swarm=replace(run.swarm, position=state.position)), answer


_decode = _part(lambda problem, positions: problem.space.decode(positions))
_repair_probes, _start_repair = _part(repair.probes), _part(repair.start)
_propose_repair, _update_repair = _part(repair.propose), _part(repair.update)
