"""Evaluations go to the searcher that earns, and the covariance search takes the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.run import begin
from gpso_jax.engine.searcher import Candidate, Searcher, StartSpec
from gpso_jax.engine.step import step
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.pytree import pytree
from gpso_jax.problem.ranking import Score
from gpso_jax.search.covariance import Covariance
from gpso_jax.search.sharing import Contender, Sharing


@pytree
class Stepping(Searcher):
    """Proposes one value, which falls by `pace` with each turn. Its state counts its points."""

    first: float
    pace: float
    count = 1

    def size(self, problem):
        return self.count

    def start(self, problem, spec, draw):
        return jnp.zeros(())

    def suggest(self, problem, state):
        return jnp.full((self.count, 1), self.first - self.pace * state)

    def observe(self, problem, state, batch, context, draw):
        return state + (1 if batch.live is None else batch.live.sum())

    def leader(self, state):
        return Candidate(jnp.zeros(1), Score.worst((), False))


@pytree
class Filling(Stepping):
    count = 2


def final_state(problem, searcher, steps):
    def once(run, _):
        return step(problem, searcher, run, lambda x: evaluate_traced(problem, x)), None

    run = begin(problem, searcher, np.zeros(2, np.uint32), steps, None, (0, 0))
    return jax.lax.scan(once, run, length=steps)[0]


def test_an_earner_keeps_its_seat_and_an_idler_gets_its_least_share():
    line = gpso.Problem(lambda x: x, gpso.Real(-1e4, 10))
    terms = (Contender(0, 0.1, 5), Contender(1, 0.1, 5))
    searcher = Sharing((Stepping(0.0, 1.0), Stepping(5.0, 0.0)), Filling(9.0, 0.0), terms)
    state = final_state(line, searcher, 1000).state
    earner, idler = state.parts
    assert earner >= 990 and 100 <= idler <= 110
    assert earner + idler + state.filler == 2000


@pytest.mark.slow
def test_the_covariance_search_solves_a_rotated_ellipsoid():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    weights = np.logspace(0, 6, 8)
    problem = gpso.Problem(lambda x: ((x - 1) @ rotation) ** 2 @ weights, [(-5, 5)] * 8)
    assert final_state(problem, Covariance(24), 300).best.value < 1e-8


def test_wide_restarts_double_the_population():
    problem = gpso.Problem(jnp.sum, [(-5, 5)] * 3)

    def population(restarts):
        spec = StartSpec((0, 0), 1, problem.space.start_box, restarts=restarts, best=jnp.ones(3))
        return Covariance(8).start(problem, spec, Draws(jnp.zeros(2, jnp.uint32), ())).population

    found = jax.jit(jax.vmap(population))(jnp.arange(8))
    assert found.tolist() == [24, 0, 48, 0, 0, 0, 96, 0]
