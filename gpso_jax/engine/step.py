"""The one step that every run repeats: suggest → decode → evaluate → keep → observe.

A run always holds positions that wait for their values, so its first step, on the starting points,
is like any other. `step` answers every row at once. A scheduler of trials calls its two halves,
`next_points` and `update`, with the user's own evaluations in between.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.draws import next_seed
from gpso_jax.backend.branching import when
from gpso_jax.engine.audit import FEWEST_CALLS, Audit
from gpso_jax.engine.keepers import AuditedMean, BestPoint
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Batch, SearchContext, Searcher
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take, where
from gpso_jax.problem.ranking import score

Evaluate = Callable[..., Outputs]
"""Takes a batch of vectors, and for a stochastic problem their keys."""


class Suggestion(NamedTuple):
    """The points of one batch, in rows."""

    position: Any
    vector: Any
    keys: Any = None
    """For a stochastic problem, the words of a key for each."""
    note: Any = None
    """What the searcher wants back with the answer; see `Searcher.note`."""


class Delivery(NamedTuple):
    """How a batch that was put together from single trials differs from the suggested one."""

    answered: Any
    """Which rows hold a trial. The others have NaN for all outputs."""
    as_suggested: Any
    """Which rows hold the point that the searcher waits for, and no older or outside one."""
    pending: Any
    """The positions of trials that are still under way, in rows, filled up with NaN."""
    is_iteration: Any
    """Whether this counts as a step. It does not if it brings no new call."""


def step(problem: Problem, searcher: Searcher, run: Run, evaluate: Evaluate) -> Run:
    """Evaluate the waiting points, and choose the next."""
    while True:
        points = next_points(problem, searcher, run)
        keys = () if points.keys is None else (points.keys,)
        run = update(problem, searcher, run, points, evaluate(points.vector, *keys))
        if not searcher.unfinished(run.state):
            return run


@partial(jax.jit, inline=True)
def next_points(problem: Problem, searcher: Searcher, run: Run) -> Suggestion:
    """The points to evaluate next."""
    positions = searcher.suggest(problem, run.state)
    if run.offered is not None:
        positions = jnp.where(jnp.isnan(run.offered), positions, run.offered)
    vectors, keys = problem.space.decode(positions), None
    if run.audit is not None:
        vectors = jnp.where(run.steps < run.audit.until, run.audit.vector[None], vectors)
        keys = run.audit.keys(run.steps, len(vectors))
    elif run.x0 is not None:
        # exp(log(x)) need not be x, and a starting point must be evaluated exactly as given.
        same = (positions[:, None] == run.x0.position[None]).all(2)
        vectors = jnp.where(same.any(1, keepdims=True), run.x0.vector[same.argmax(1)], vectors)
    return Suggestion(positions, vectors, keys, searcher.note(run.state))


@partial(jax.jit, inline=True)
def update(
    problem: Problem,
    searcher: Searcher,
    run: Run,
    points: Suggestion,
    answer: Outputs,
    delivery: Delivery | None = None,
) -> Run:
    """The run once a batch has its answer. Without `delivery`, it is the batch of `next_points`."""
    batch = Batch(points.position, answer, score(problem, answer))
    if run.audit is not None:
        return _update_with_noise(problem, searcher, run, run.audit, batch)
    pending, steps = None, run.steps + 1
    if delivery is not None:
        answered, as_suggested, pending, is_iteration = delivery
        batch = batch._replace(live=answered, as_suggested=as_suggested, note=points.note)
        steps = jnp.where(is_iteration, steps, run.steps)
    if run.offered is not None:
        batch = batch._replace(as_suggested=jnp.isnan(run.offered[:, 0]))
        run = replace(run, offered=jnp.full_like(run.offered, jnp.nan))
    if run.keeps_best:
        rows = searcher.rows_to_keep(problem, batch)
        kept = take((points.vector, Batch(*batch[:3])), rows)
        run = run.with_keeper(run.keeper.updated(problem, *kept))
    best, remaining = run.best.candidate(problem), (run.iterations - run.steps).astype(float)
    context = SearchContext(best, best, remaining, run.keeper, pending, run.has_x0)
    state = searcher.observe(problem, run.state, batch, context, run.draws("step"))
    if searcher.unfinished(state):
        return replace(run, state=state)
    return replace(run, state=state, seed=next_seed(run.seed), steps=steps)


def _update_with_noise(
    problem: Problem, searcher: Searcher, run: Run, audit: Audit, batch: Batch
) -> Run:
    """An answer goes either to the searcher or to the audit, and never to both."""
    auditing, steps = run.steps < audit.until, run.steps + 1
    leader, closing = searcher.leader(run.state), run.calendar(problem, searcher).closing
    context = SearchContext(leader, leader, (closing - steps).astype(float))
    observe = partial(searcher.observe, problem, run.state, batch, context, run.draws("step"))
    state = when(~auditing, observe, run.state)

    rows = batch.answer.table()
    if not problem.host:  # The table of trials counts a host function's.
        left_out = ~jnp.isfinite(rows).all(1)
        if problem.guarded:  # A point that was ruled out has no value, but a distance for its cost.
            left_out &= jnp.isfinite(rows[:, 0]) | (batch.score.cost == jnp.inf)
        run = replace(run, failures=run.failures + left_out.sum(dtype=jnp.int32))
    tally = audit.tally.added(rows)
    audit = audit._replace(tally=where(auditing, tally, audit.tally))
    found, over = BestPoint.of_audit(problem, audit, run.counts[0]), steps == audit.until
    best = where(auditing & (over | (audit.tally.calls >= FEWEST_CALLS)), found, run.best)
    compared = over & ~audit.final
    improved = compared & found.score.beats(audit.record)
    improved_at = jnp.where(improved, steps, run.improved_at)
    audit = audit._replace(
        record=where(improved, found.score, audit.record),
        idle=jnp.where(compared, steps - improved_at, audit.idle),
    )
    run = replace(run, state=state, keeper=AuditedMean(best, audit), improved_at=improved_at)
    return replace(run, seed=next_seed(run.seed), steps=steps).schedule_audit(problem, searcher)
