"""The order of a population, against NumPy's stable sort."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpso_jax.problem.ranking import Score

pytestmark = pytest.mark.core


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("count", [1, 2, 20, 40, 64, 65])
def test_points_are_ordered_by_excess_then_cost_then_index(count, constrained):
    rng = np.random.default_rng(count)
    cost = rng.choice([-2.5, -0.0, 0.0, 1.0, 1.5, np.inf], (30, count))  # Many ties.
    excess = rng.choice([0.0, 0.5, 3.0, np.inf], cost.shape) if constrained else None
    expected = np.lexsort((cost, excess) if constrained else (cost,))
    scores = jax.tree.map(jnp.asarray, Score(cost, excess))
    np.testing.assert_array_equal(jax.jit(jax.vmap(Score.order))(scores), expected)


@pytest.mark.parametrize(("platform", "sorts"), [("cpu", False), ("cuda", True), ("tpu", True)])
def test_only_a_cpu_counts_in_place_of_sorting(platform, sorts):
    def order(cost):
        return Score(cost, None).order()

    exported = jax.export.export(jax.jit(order), platforms=[platform])(jnp.zeros(20))
    assert ("stablehlo.sort" in exported.mlir_module()) == sorts
