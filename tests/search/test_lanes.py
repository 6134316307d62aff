from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Status
from gpso_jax.algorithms.draws import Draws
from gpso_jax.engine.searcher import Candidate
from gpso_jax.problem.ranking import Score
from gpso_jax.search.recombination import Pools, recombined

SPACE = gpso.Real(-5, 5, shape=6)
LANES = {"algorithm": gpso.DE(), "key": 0, "population": 6, "lanes": 8}


def rastrigin(x, xp=jnp):
    return ((x - 1) ** 2 + 10 - 10 * xp.cos(2 * np.pi * (x - 1))).sum(-1)


@pytest.mark.slow
@pytest.mark.core
def test_steps_are_counted_once_and_evaluations_for_all():
    result = gpso.minimize(rastrigin, SPACE, iterations=10, **LANES)
    assert (result.nit, result.nfev, result.history.shape) == (10, 11 * 48, (10,))
    assert result.fun == pytest.approx(rastrigin(np.asarray(result.x), np))
    assert gpso.minimize(rastrigin, SPACE, max_evaluations=500, **LANES).nfev == 480


def test_every_rule_stops_all_lanes():
    def stopped(**rule):
        rules = {"target": -1, "patience": 10**6} | rule
        return gpso.minimize(rastrigin, SPACE, iterations=10**5, **rules, **LANES)

    assert stopped(target=30).status == Status.TARGET
    assert stopped(patience=3).status == Status.PATIENCE
    assert stopped(time_limit=0).status == Status.TIME_LIMIT
    assert stopped(callback=lambda result: result.nit == 4).nfev == 5 * 48


def test_a_checkpoint_holds_every_lane(tmp_path):
    options = {"iterations": 60, "checkpoint": tmp_path / "run.npz", **LANES}
    gpso.minimize(rastrigin, SPACE, callback=lambda result: result.nit == 40, **options)
    resumed = gpso.minimize(rastrigin, SPACE, **options)
    whole = gpso.minimize(rastrigin, SPACE, iterations=60, **LANES)
    np.testing.assert_array_equal(resumed.history, whole.history)
    with pytest.raises(ValueError, match="different number of lanes"):
        gpso.minimize(rastrigin, SPACE, **options | {"lanes": 4})


@pytest.mark.slow
def test_ask_and_tell_make_the_run_that_an_executor_does():
    x0 = np.full(6, 0.25)
    state = gpso.init(SPACE, iterations=12, x0=x0, **LANES)
    first = gpso.ask(state)
    assert first.shape == (48, 6) == np.unique(first, axis=0).shape and (first[0] == x0).all()
    for _ in range(13):
        state = gpso.tell(state, rastrigin(gpso.ask(state), np))
    with ThreadPoolExecutor(2) as executor:
        options = {"host": True, "executor": executor, "iterations": 12, "x0": x0}
        result = gpso.minimize(lambda x: rastrigin(x, np), SPACE, **options, **LANES)
    assert state.swarm.position.shape == (8, 6, 6) and state.result().fun == result.fun


@pytest.mark.slow
def test_lanes_beat_as_many_separate_runs():
    def best(key, lanes):
        options = LANES | {"key": key, "lanes": lanes, "iterations": 100}
        return gpso.minimize(rastrigin, SPACE, **options).fun

    keys = jax.random.split(jax.random.key(0), (9, 32))
    together = jax.jit(jax.vmap(lambda key: best(key, 32)))(keys[:, 0])
    apart = jax.jit(jax.vmap(lambda key: best(key, 1)))(keys.ravel()).reshape(9, 32).min(1)
    assert np.median(together) < np.median(apart)


def test_the_program_does_not_grow_with_the_lanes():
    def lines(lanes):
        state = jax.eval_shape(
            lambda: gpso.init(gpso.Problem(rastrigin, SPACE), **LANES | {"lanes": lanes})
        )
        return jax.jit(gpso.step).lower(state).as_text().count("\n")

    assert lines(4096) < 1.05 * lines(256)


@pytest.mark.core
def test_too_many_lanes_are_refused():
    with pytest.raises(MemoryError, match=r"10,000,000,000 lanes needs about .* GB"):
        gpso.minimize(rastrigin, SPACE, **LANES | {"lanes": 10**10})
    with pytest.raises(ValueError, match=r"48 evaluations of one step .* 8 lanes"):
        gpso.minimize(rastrigin, SPACE, max_evaluations=47, **LANES)
    for lanes in (0, 1.5, True):
        with pytest.raises(ValueError, match="lanes must be a whole number"):
            gpso.minimize(rastrigin, SPACE, **LANES | {"lanes": lanes})


@pytest.mark.slow
def test_new_starts_are_made_from_the_better_lanes():
    # Lane i is at (i, …, i) / 2, and the odd lanes are the better half.
    position = jnp.arange(8.0)[:, None] * jnp.ones(6) / 2
    pools = Pools.of(Candidate(position, Score(jnp.array([8.0, 4, 7, 3, 6, 2, 5, 1]), None)))
    assert (2 * pools.elite[:, 0]).tolist() == [7, 5, 3, 1] and pools.leading.cost == 1
    assert (2 * pools.explorers[:, 0]).tolist() == [6, 4, 2, 0]
    space, draw = gpso.Problem(rastrigin, SPACE).space, Draws(jnp.zeros(2, jnp.uint32), ())
    starts = jax.jit(jax.vmap(lambda number: recombined(space, pools, 0.1, draw.fold(number))))
    x, (low, high) = starts(jnp.arange(200))
    assert ((low >= -5) & (low <= x) & (x <= high) & (high <= 5) & (high - low < 2.001)).all()
    assert (x >= -0.5).all() and (x <= 4.5).all() and len(np.unique(x, axis=0)) > 150
