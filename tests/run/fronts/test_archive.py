"""Ranking and thinning, against plain NumPy and fronts whose best spread is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gpso_jax.problem.ranking import Score
from gpso_jax.search.fronts.archive import Archive, Points


@jax.jit
def best_ten(costs, excess):
    """The archive of ten, with each point's number for its position."""
    numbers = jnp.arange(len(costs), dtype=float)[:, None]
    score = Score(jnp.full_like(excess, 2), excess)
    return Archive.of(Points(numbers, costs, score, excess, numbers, excess[:, None]), 10)


def kept(costs, excess=None):
    archive = best_ten(costs, np.zeros(len(costs)) if excess is None else excess)
    return np.asarray(archive.points.position[:, 0], int), np.asarray(archive.front)


@pytest.mark.slow
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    arrays(float, (24, 3), elements=st.integers(-3, 3), fill=st.nothing()),
    arrays(float, 24, elements=st.sampled_from([0, 0, 0.5, 2, np.inf])),
)
def test_the_front_is_the_non_dominated_set_as_far_as_there_is_room(costs, excess):
    feasible = {tuple(row) for row in costs[excess == 0]}
    best = {a for a in feasible if not any(b != a and all(np.less_equal(b, a)) for b in feasible)}
    index, front = kept(costs, excess)
    assert len(set(index)) == 10
    assert front.sum() == len({tuple(row) for row in costs[index[front]]} & best)
    assert front.sum() == min(len(best), 10)
    assert not excess[index[front]].any()


def test_infeasible_points_fill_the_places_by_their_excess():
    excess = np.random.default_rng(0).permutation(24).astype(float)
    index, front = kept(np.zeros((24, 2)), excess)
    assert sorted(excess[index]) == list(range(10))
    assert front.sum() == 1


def test_clusters_are_thinned_first_whatever_the_units():
    even = np.linspace(0, 1, 10)
    share = np.concatenate([even, even[4] + np.linspace(1e-3, 1e-2, 14)])
    for units in ([1, 1], [1e-9, 1e12]):
        index, _ = kept(np.stack([share, 1 - share], 1) * units)
        np.testing.assert_allclose(np.sort(share[index]), even, atol=0.011)
        assert {0, 9} <= set(index)


def test_a_point_that_is_all_but_dominated_gives_way():
    share = np.linspace(0, 1, 10)
    front = np.stack([share, 1 - share], 1)
    behind = front[1:-1] + np.array([-1e-4, 0.05])
    index, _ = kept(np.concatenate([front, behind, np.full((6, 2), 2.0)]))
    assert sorted(index) == list(range(10))
