"""The one step that every driver repeats: propose → decode → evaluate → keep the best → learn.

A run always holds positions that wait for their values, so its first step, on the starting points,
is like any other. The two halves are jitted one by one, so the step also runs as plain Python
around a function that JAX cannot trace.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import next_seed
from gpso_jax.backend.branching import when
from gpso_jax.engine.audit import FEWEST_CALLS, Audit
from gpso_jax.engine.run import Best, Run
from gpso_jax.engine.searcher import Batch, SearchContext, Searcher
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import where
from gpso_jax.problem.ranking import score

Evaluate = Callable[..., Outputs]
"""Takes a batch of vectors, and for a stochastic problem their keys."""


def step(problem: Problem, searcher: Searcher, run: Run, evaluate: Evaluate) -> Run:
    """Evaluate the waiting points, and choose the next."""
    while True:
        vectors = waiting(problem, searcher, run)
        run = told(problem, searcher, run, vectors, evaluate(vectors, *keys_for(run, vectors)))
        if not searcher.unfinished(run.state):
            return run


def keys_for(run: Run, vectors: jax.Array) -> tuple[jax.Array, ...]:
    """The words of the waiting vectors' keys, as an argument; none unless the run is stochastic."""
    return () if run.audit is None else (_keys(run.audit, run.steps, len(vectors)),)


_keys = jax.jit(Audit.keys, static_argnums=2, inline=True)


@partial(jax.jit, inline=True)
def waiting(problem: Problem, searcher: Searcher, run: Run) -> jax.Array:
    """The vectors to evaluate next."""
    positions = searcher.suggest(problem, run.state)
    vectors = problem.space.decode(positions)
    if run.audit is not None:
        return jnp.where(run.steps < run.audit.until, run.audit.vector[None], vectors)
    if run.x0 is None:
        return vectors
    # exp(log(x)) need not be x, and a starting point must be evaluated exactly as given.
    count = len(run.x0.vector)
    if count > len(positions):  # They take several steps, so any row may hold any of them.
        same = (positions[:, None] == run.x0.position[None]).all(2)
        return jnp.where(same.any(1, keepdims=True), run.x0.vector[same.argmax(1)], vectors)
    same = (positions[:count] == run.x0.position).all(1, keepdims=True)
    return vectors.at[:count].set(jnp.where(same, run.x0.vector, vectors[:count]))


@partial(jax.jit, inline=True)
def told(
    problem: Problem, searcher: Searcher, run: Run, vectors: jax.Array, answer: Outputs
) -> Run:
    """The run once the waiting vectors have their answer."""
    if run.audit is not None:
        return _told_with_noise(problem, searcher, run, run.audit, answer)
    run = run.keeping_best(problem, vectors, answer)
    batch = Batch(searcher.suggest(problem, run.state), answer, score(problem, answer))
    best = run.best.candidate(problem)
    context = SearchContext(best, best, (run.iterations - run.steps).astype(float))
    state = searcher.observe(problem, run.state, batch, context, run.draws("step"))
    if searcher.unfinished(state):
        return replace(run, state=state)
    return replace(run, state=state, seed=next_seed(run.seed), steps=run.steps + 1)


def _told_with_noise(
    problem: Problem, searcher: Searcher, run: Run, audit: Audit, answer: Outputs
) -> Run:
    """An answer goes either to the searcher or to the audit, and never to both."""
    auditing, steps = run.steps < audit.until, run.steps + 1
    batch = Batch(searcher.suggest(problem, run.state), answer, score(problem, answer))
    leader, closing = searcher.leader(run.state), run.calendar(problem, searcher).closing
    context = SearchContext(leader, leader, (closing - steps).astype(float))
    learn = partial(searcher.observe, problem, run.state, batch, context, run.draws("step"))
    state = when(~auditing, learn, run.state)

    audit = audit._replace(tally=where(auditing, audit.tally.added(answer.table()), audit.tally))
    found, over = Best.of_audit(problem, audit, run.counts[0]), steps == audit.until
    best = where(auditing & (over | (audit.tally.calls >= FEWEST_CALLS)), found, run.best)
    compared = over & ~audit.final
    improved = compared & found.score.beats(audit.record)
    improved_at = jnp.where(improved, steps, run.improved_at)
    audit = audit._replace(
        record=where(improved, found.score, audit.record),
        idle=jnp.where(compared, steps - improved_at, audit.idle),
    )
    run = replace(run, state=state, best=best, audit=audit, improved_at=improved_at)
    return replace(run, seed=next_seed(run.seed), steps=steps).booked(problem, searcher)
