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
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Batch, News, Searcher
from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.ranking import score

Evaluate = Callable[[jax.Array], Evaluation]


def step(problem: Problem, searcher: Searcher, run: Run, evaluate: Evaluate) -> Run:
    """Evaluate the waiting points, and choose the next."""
    while True:
        vectors = waiting(problem, searcher, run)
        run = told(problem, searcher, run, vectors, evaluate(vectors))
        if not searcher.unfinished(run.state):
            return run


@partial(jax.jit, inline=True)
def waiting(problem: Problem, searcher: Searcher, run: Run) -> jax.Array:
    """The vectors to evaluate next."""
    positions = searcher.propose(problem, run.state)
    vectors = problem.space.decode(positions)
    if run.x0 is None:
        return vectors
    # exp(log(x)) need not be x, and a starting point must be evaluated exactly as given.
    count = len(run.x0.vector)
    same = (positions[:count] == run.x0.position).all(1, keepdims=True)
    return vectors.at[:count].set(jnp.where(same, run.x0.vector, vectors[:count]))


@partial(jax.jit, inline=True)
def told(
    problem: Problem, searcher: Searcher, run: Run, vectors: jax.Array, answer: Evaluation
) -> Run:
    """The run once the waiting vectors have their answer."""
    run = run.keeping_best(problem, vectors, answer)
    batch = Batch(searcher.propose(problem, run.state), answer, score(problem, answer))
    best = run.best.candidate(problem)
    news = News(best, best, (run.iterations - run.steps).astype(float))
    state = searcher.learn(problem, run.state, batch, news, run.draws("step"))
    if searcher.unfinished(state):
        return replace(run, state=state)
    return replace(run, state=state, seed=next_seed(run.seed), steps=run.steps + 1)
