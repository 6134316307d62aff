import jax.numpy as jnp
import numpy as np

import gpso_jax as gpso
from gpso_jax.search.local import slopes
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.stencil import Stencil

SPACE = gpso.Problem(jnp.sum, [(0, 2), (0, 10), (3, 3)], integrality=[False, True, False]).space


def model_at(function, x):
    box, x, columns = Box.of(SPACE), jnp.array(x, float), np.arange(3)
    stencil = Stencil.of(box.whole(x), box.neighbours(x, 1, True), columns)
    table = jnp.stack([function(point) for point in stencil.points])[:, None]
    return stencil.points, slopes.extended(box, x, table[0], stencil.slopes(table, box.unit)), box


def test_a_relaxed_integer_gets_the_line_between_its_whole_values():
    probes, model, box = model_at(lambda v: v[0] ** 2 + v[1] ** 2, [1.0, 3.25, 3.0])
    assert set(probes[:, 1].tolist()) == {3, 4}
    np.testing.assert_allclose(model.values, [1 + 9 + 0.25 * (16 - 9)])
    np.testing.assert_allclose(model.slopes[0] / box.unit, [2, 7, 0], atol=1e-6)


def test_probes_turn_back_at_the_bounds():
    probes, model, box = model_at(lambda v: 3 * v[0] - v[1], [2.0, 10.0, 3.0])
    assert (probes <= jnp.array([2, 10, 3])).all()
    assert (probes[:, 2] == 3).all()
    np.testing.assert_allclose(model.slopes[0] / box.unit, [3, -1, 0], atol=1e-6)
