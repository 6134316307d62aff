import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import StartSpec
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.descent import Descent, review
from gpso_jax.search.local.polish import Polish
from gpso_jax.search.local.slopes import Linear

BOX = Box(np.zeros(2), np.ones(2), np.zeros(2, bool), np.ones(2))
CONSTRAINTS = Constraints(np.zeros(1, bool), np.full(1, 1e-6))


def model(x, y):
    """Minimise x + y with x·y ≥ 0.1."""
    return Linear(jnp.array([x, y]), jnp.array([x + y, 0.1 - x * y]), jnp.array([[1, 1], [-y, -x]]))


@pytest.mark.parametrize(("trial", "accepted"), [(0.2, True), (0.0, False)])
def test_a_trial_is_refused_where_its_constraint_has_gone_flat(trial, accepted):
    # At a price of 1, the merit falls from 1 to 0.46 or to 0.1. At 0 the product has no slope.
    origin, found = model(0.5, 0.5), model(trial, trial)
    descent = Descent.at(found.x, 1)
    descent = descent._replace(
        iterate=origin,
        previous=origin.values,
        plan=descent.plan._replace(values=found.values, penalties=jnp.ones(1)),
        fresh=jnp.bool_(False),
        forced=jnp.bool_(False),
    )
    after, _ = review(descent, found, BOX, CONSTRAINTS)
    np.testing.assert_array_equal(after.iterate.x, found.x if accepted else origin.x)


def test_the_first_step_from_a_promising_start_is_short():
    problem = gpso.Problem(jnp.sum, gpso.Real(0, 10, shape=2), ineq=lambda x: x[0] - 20)

    def first_step(promising):
        x0, draw = jnp.full((1, 2), 5.0), Draws(jnp.zeros(2, jnp.uint32), ())
        spec = StartSpec((1, 0), 10, problem.space.start_box, x0, promising=promising)
        state = Polish((1, 0)).start(problem, spec, draw)
        slopes = jnp.array([[10.0, 10], [10, 0]])
        descent = state.descent._replace(iterate=Linear(x0[0], jnp.array([10.0, -15]), slopes))
        return descent.planned(Box.of(problem.space), state.tree.bounds, CONSTRAINTS).x - x0[0]

    np.testing.assert_allclose(first_step(False), -2.5)
    np.testing.assert_allclose(first_step(True), -0.1)
