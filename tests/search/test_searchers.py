"""The contract that every searcher keeps, on every back end."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend import branching
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, StartSpec
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.ranking import Score, score
from gpso_jax.search.combinators import Restarting, Together
from gpso_jax.search.covariance import Covariance
from gpso_jax.search.lanes import Lanes
from gpso_jax.search.local.coordinates import Coordinates
from gpso_jax.search.local.polish import Polish
from gpso_jax.search.local.quasi_newton import QuasiNewton
from gpso_jax.search.local.repair import Repaired
from gpso_jax.search.population import Population
from gpso_jax.search.sharing import Contender, Sharing
from gpso_jax.search.surrogate.search import SurrogateSearch

COUNTS, SWARM = (1, 0), Population(gpso.SHADE(), 8)
SEARCHERS = {
    "population": SWARM,
    "repaired": Repaired(SWARM, 2),
    "covariance": Covariance(12),
    "coordinates": Coordinates(4),
    "quasi-Newton": QuasiNewton(COUNTS, 2),
    "polish": Polish(COUNTS),
    "models": SurrogateSearch(1),
    "restarting": Restarting(Covariance(12)),
    "together": Together((Repaired(SWARM, 1), Coordinates(4))),
    "sharing": Sharing(
        (SWARM, Coordinates(4)), Covariance(13), (Contender(0, 0.1, 9), Contender(1, 0.1, 9))
    ),
    "lanes": Lanes(Repaired(SWARM, 1), 4),
}
RUN_BY_DEFAULT = ("population", "covariance", "coordinates", "quasi-Newton")
X0 = np.array([[3.0, -3.0, 2.0, 1.0]])


def bowl():
    """Least at (0.5, 0.5, 2, 1), where it is 0.5. The third variable is fixed, the last whole."""
    return gpso.Problem(
        lambda x: jnp.where(x[0] < -3, jnp.nan, ((x - jnp.array([1, 1, 2, 1])) ** 2).sum()),
        [(-4, 4), (-4, 4), (2, 2), (0, 3)],
        integrality=[False, False, False, True],
        ineq=lambda x: x[0] + x[1] - 1,
    )


def trajectory(searcher, seed, steps):
    """Every proposal of each step, and the best point after it. It is traced anew."""
    problem = bowl()
    space, draw = problem.space, Draws(jnp.array([seed, 1], jnp.uint32), (), "start")

    def step(carry, number):
        (state, best), proposals = carry, []
        while not proposals or searcher.unfinished(state):
            proposals.append(position := searcher.suggest(problem, state))
            answer = evaluate_traced(problem, space.decode(position))
            batch = Batch(position, answer, score(problem, answer))
            best = best.or_better(batch.best)
            context = SearchContext(best, best, (steps - number).astype(float))
            state = searcher.observe(problem, state, batch, context, draw.fold(number))
        assert len(proposals[0]) == searcher.size(problem)
        assert sum(map(len, proposals)) == searcher.evaluations_per_step(problem)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, carry[0])
        chex.assert_shape(searcher.leader(state).position, (4,))
        return (state, best), (jnp.concatenate(proposals), best)

    state = searcher.start(problem, StartSpec(COUNTS, steps, space.start_box, X0, True), draw)
    nothing = Candidate(jnp.zeros(4), Score.worst((), True))
    return jax.lax.scan(step, (state, nothing), jnp.arange(steps))[1]


@pytest.mark.parametrize("name", SEARCHERS)
def test_shapes_and_counts_hold_under_vmap(float32, name):
    seeds = jnp.arange(2, dtype=jnp.uint32)
    shapes = jax.eval_shape(jax.vmap(lambda seed: trajectory(SEARCHERS[name], seed, 3)), seeds)
    chex.assert_shape(shapes[0], (2, 3, SEARCHERS[name].evaluations_per_step(bowl()), 4))
    chex.assert_type(shapes[0], float32)


@pytest.mark.parametrize(
    "name",
    [n if n in RUN_BY_DEFAULT else pytest.param(n, marks=pytest.mark.slow) for n in SEARCHERS],
)
def test_it_stays_in_the_box_and_closes_in(name):
    space, run = bowl().space, jax.jit(lambda seed: trajectory(SEARCHERS[name], seed, 150))
    # Moves along one coordinate cannot follow a slanted constraint.
    reach = 8 if name == "coordinates" else 0.02
    for seed in range(3):
        positions, best = run(seed)
        assert ((space.low <= positions) & (positions <= space.high)).all()
        assert best.score.feasible[-1] and best.score.cost[-1] < 0.5 + reach


@pytest.mark.slow
@pytest.mark.parametrize("name", ["polish", "quasi-Newton", "sharing", "restarting", "lanes"])
def test_the_form_for_accelerators_agrees_with_the_cpu_s(name, monkeypatch):
    monkeypatch.setattr(branching, "_LARGE_ROW", 0)
    on_cpu = jax.jit(lambda: trajectory(SEARCHERS[name], 0, 6))()
    monkeypatch.setattr(branching, "ACCELERATOR_FORM", True)
    elsewhere = jax.jit(lambda: trajectory(SEARCHERS[name], 0, 6))()
    chex.assert_trees_all_close(on_cpu, elsewhere, atol=1e-5)
