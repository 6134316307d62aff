import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.search.local import line_search
from gpso_jax.search.local.curvature import Pairs


def test_the_compact_form_is_bfgs_on_the_newest_pairs():
    rng = np.random.default_rng(0)
    root, pairs, seen = rng.normal(size=(3, 3)), Pairs.none(3), []
    update = jax.jit(lambda pairs, s, y: pairs.updated(s, y, jnp.bool_(True), jnp.bool_(False)))
    for s in rng.normal(size=(20, 3)):
        seen.append((s, (root @ root.T + np.diag(rng.uniform(0, 2, 3))) @ s))
        pairs = update(update(pairs, *seen[-1]), s, -s)  # Negative curvature is passed over.
    inverse = float(pairs.gamma) * np.eye(3)
    for s, y in seen[-len(pairs.s) :]:
        left = np.eye(3) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(pairs.times(jnp.eye(3), 0.0), inverse, rtol=1e-9)


def test_the_line_search_is_exact_on_a_parabola():
    tried = line_search.lengths(jnp.array(8.0), 12)
    assert line_search.best_length(tried, (tried - 0.3) ** 2, 0.09) == pytest.approx(0.3)
    assert line_search.best_length(tried, jnp.where(tried > 1, jnp.nan, tried), 0.0) == 0


@pytest.mark.slow
def test_a_rotated_ellipsoid_beyond_one_batch_of_probes():
    rng = np.random.default_rng(0)
    rotation, centre = np.linalg.qr(rng.normal(size=(150, 150)))[0], rng.uniform(-4, 4, 150)
    result = gpso.minimize(
        lambda x: ((x - centre) @ rotation) ** 2 @ np.logspace(0, 6, 150),
        gpso.Real(-5, 5, shape=150),
        key=0,
        max_evaluations=150_000,
    )
    assert result.fun < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("autodiff", [False, True])
def test_many_variables_under_a_few_constraints(autodiff):
    # The nearest point of the simplex, which sorting gives. The inequality is not active there.
    point = np.random.default_rng(0).normal(size=600) / 100
    falling = np.sort(point)[::-1]
    nearest = np.maximum(point - ((falling.cumsum() - 1) / np.arange(1, 601)).max(), 0)
    result = gpso.minimize(
        lambda x: ((x - point) ** 2).sum(),
        gpso.Real(0, 1, shape=600),
        eq=lambda x: x.sum() - 1,
        ineq=lambda x: x @ x - 1,
        autodiff=autodiff,
        key=0,
        iterations=400,
    )
    assert result.feasible
    np.testing.assert_allclose(result.x, nearest, atol=1e-5)


@pytest.mark.slow
def test_many_variables_on_a_curved_constraint():
    slope = np.linspace(1, 2, 600)
    result = gpso.minimize(
        lambda x: slope @ x, gpso.Real(-1, 1, shape=600), ineq=lambda x: x @ x - 1, key=0
    )
    assert result.feasible and result.fun == pytest.approx(-np.linalg.norm(slope), rel=1e-5)
