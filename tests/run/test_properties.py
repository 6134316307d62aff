"""What holds for any space and any constraints."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import gpso_jax as gpso
from tests.cases import ALGORITHMS, assert_best_of, assert_in_space, evaluated, recorded


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def ordered(numbers):
    return st.tuples(numbers, numbers).map(sorted)


# Short numbers times powers of two, which both precisions hold exactly.
scaled = st.builds(lambda m, e: m * 2.0**e, st.integers(-999, 999), st.integers(-40, 40))
reals = ordered(scaled).map(lambda ends: gpso.Real(*ends))
logs = ordered(scaled.map(abs).filter(bool)).map(lambda ends: gpso.Real(*ends, log=True))
integers = ordered(st.integers(-(2**24), 2**24) | st.integers(-3, 3)).map(
    lambda ends: gpso.Integer(*ends)
)
choices = st.lists(scaled, min_size=3, max_size=3).map(gpso.Choice)
seeds = st.integers(0, 2**32 - 1)


def landscape(v, scale, weights, hole):
    """A wavy objective with a region of NaN, under two inequalities and an equality."""
    x = jnp.stack([leaf.astype(float) for leaf in v.values()], 1) / scale
    rows = x @ weights[1:] + weights[0]
    value = jnp.where(rows[:, 4] > hole, jnp.nan, jnp.sin(3 * rows[:, 0]) + rows[:, 0] ** 2)
    return recorded(v, value, rows[:, 1:3] ** 3, rows[:, 3])


def check(space, seed, algorithm):
    space = dict(sorted(space.items()))  # Each order of the keys would compile anew.
    generator = np.random.default_rng(seed)
    ends = [getattr(v, "values", None) or (v.low, v.high) for _, v in sorted(space.items())]
    scale = np.array([max(map(abs, pair)) or 1.0 for pair in ends], float)
    # Rows of zeros make constraints that always hold, and so problems with feasible points.
    weights = generator.normal(size=(len(space) + 1, 5)) * (generator.random(5) < 0.6)
    args = (scale, weights, generator.normal(1))
    problem = gpso.Problem(landscape, space, args=args, vectorized=True)
    evaluated()
    result = gpso.solve(problem, algorithm, key=seed, iterations=int(generator.integers(40)))
    points, answer = evaluated()
    assert_in_space(space, points)
    assert_best_of(result, points, answer)
    assert (result.history[1:] <= result.history[:-1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
@seeded(40)
@given(
    st.fixed_dictionaries({"a": reals, "b": reals, "c": logs, "d": integers, "e": choices}), seeds
)
def test_any_bounds_and_constraints(precision, algorithm, space, seed):
    check(space, seed, algorithm)


@pytest.mark.slow
@seeded(5)
@given(
    st.dictionaries(st.sampled_from("abcdef"), reals | logs | integers | choices, min_size=1),
    seeds,
    st.sampled_from([gpso.SHADE(), gpso.BBPSOGJ(), gpso.PSOT7()]),
)
def test_any_mix_of_variables(float32, space, seed, algorithm):
    check(space, seed, algorithm)
