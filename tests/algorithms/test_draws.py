"""The fast draws are uniform and independent. Each check would fail by chance once in 10⁵."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import gpso_jax as gpso
from gpso_jax.algorithms.draws import Draws, JaxDraws, next_seed, seed_of

CHANCE = 1e-5
AXES = ("run", "iteration", "call", "particle", "coordinate")


@functools.cache
def words():
    """Bits with the axes above, for the seeds 0, 1, 2, …, which differ as little as keys can."""

    def run(number):
        def step(seed, _):
            draw = Draws(seed, (32, 32))
            return next_seed(seed), jax.numpy.stack([draw.bits() for _ in range(4)])

        return jax.lax.scan(step, seed_of(jax.random.key_data(jax.random.key(number))), length=16)

    return np.asarray(jax.jit(jax.vmap(run))(np.arange(16))[1])


def assert_even(cells, count):
    counts = np.bincount(np.ravel(cells).astype(int), minlength=count)
    assert len(counts) == count
    assert CHANCE < stats.chisquare(counts).pvalue < 1 - CHANCE


def assert_independent(a, b):
    """Two arrays of uniforms on (0, 1) fill a 32 × 32 grid evenly."""
    assert_even(np.floor(32 * a) * 32 + np.floor(32 * b), 1024)


def drawn(function, shape=(400, 250), source=Draws):
    return jax.device_get(jax.jit(lambda seed: function(source(seed, shape)))(np.uint32([1, 2])))


@pytest.mark.core
def test_the_bits_are_those_of_the_mixer_written_out():
    """Python's integers, so this holds on any back end and in any version of JAX."""

    def mix(first, second, index):
        x = (first + index * 0x9E3779B9) % 2**32
        x = ((x ^ x >> 16) * 0x7FEB352D + second) % 2**32
        x = (x ^ x >> 15) * 0x846CA68B % 2**32
        return x ^ x >> 16

    salt = [int(word) for word in Draws(None, ())._salt()]
    a, b = 1 ^ salt[0], 2 ^ salt[1]
    expected = [
        [mix(mix(a, b, i), mix(b ^ 0xFFFFFFFF, a, i), j) for j in range(5)] for i in range(3)
    ]
    assert drawn(Draws.bits, (3, 5)).tolist() == expected
    assert drawn(Draws.bits, (1100, 1100))[:3, :5].tolist() == expected  # These count by an iota.


@pytest.mark.parametrize("shift", [0, 8, 16, 24])
def test_every_byte_is_uniform(shift):
    assert_even(words() >> shift & 255, 256)


def test_words_repeat_no_more_often_than_by_chance():
    count = words().size
    repeats = count - len(np.unique(words()))
    expected = count**2 / 2**33
    assert abs(repeats - expected) < 5 * expected**0.5


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("lag", [1, 2])
def test_neighbours_are_independent(axis, lag):
    along = np.moveaxis(words(), AXES.index(axis), 0)
    first = np.flatnonzero(np.arange(len(along)) // lag % 2 == 0)
    a, b = along[first], along[first + lag]
    for shift_a, shift_b in itertools.product([0, 16], repeat=2):
        assert_independent((a >> shift_a & 0xFFFF) / 2**16, (b >> shift_b & 0xFFFF) / 2**16)


@pytest.mark.parametrize("axis", AXES)
def test_no_two_slices_are_correlated(axis):
    along = np.moveaxis(words(), AXES.index(axis), 0)
    slices = along.reshape(len(along), -1).astype(float)
    correlations = np.corrcoef(slices)[np.triu_indices(len(slices), 1)]
    bound = stats.norm.isf(CHANCE / 2 / len(correlations))
    assert abs(correlations).max() * slices.shape[1] ** 0.5 < bound


def test_purposes_are_independent():
    seed = np.uint32([0, 0])
    assert_independent(*(np.asarray(Draws(seed, (400, 250), p).uniform()) for p in ("a", "b")))


def test_successive_events_are_independent():
    events = drawn(lambda d: [d.event(rate) for rate in (0.2, 0.3, 0.4)], shape=(1000, 500))
    for (first, a), (second, b) in itertools.combinations(events, 2):
        table = np.bincount((2 * first + second).ravel()).reshape(2, 2)
        assert stats.chi2_contingency(table).pvalue > CHANCE
        assert_independent(a[first & second], b[first & second])


@pytest.mark.parametrize("source", [Draws, JaxDraws])
def test_distributions(precision, source):
    uniform, precise, pair, normal, (happens, factor), whole = drawn(
        lambda d: (d.uniform(), d.precise(), d.pair(), d.normal(), d.event(0.05), d.integers(7)),
        source=source,
    )
    for sample in (uniform, precise, *pair, factor[happens]):
        assert sample.dtype == precision
        assert sample.min() >= 0 and sample.max() <= 1
        assert stats.kstest(sample.ravel(), "uniform").pvalue > CHANCE
    assert_independent(*pair)
    assert normal.dtype == precision
    assert stats.kstest(normal.ravel(), "norm").pvalue > CHANCE
    assert stats.binomtest(int((abs(normal) > 3).sum()), normal.size, 0.0027).pvalue > CHANCE
    assert stats.binomtest(int(happens.sum()), happens.size, 0.05).pvalue > CHANCE
    assert_even(whole, 7)
    if precision == np.float64:
        assert_even(precise * 2**48 % 256, 256)


@pytest.mark.core
def test_extreme_words_stay_in_range(precision):
    draw = Draws(None, (2,))
    draw.bits = lambda shape=None: jax.numpy.array([0, 2**32 - 1], "uint32")
    for sample in (draw.uniform(), *draw.pair()):
        assert 0 < sample[0] < 1e-4 and 1 - 1e-4 < sample[1] < 1
    np.testing.assert_allclose(draw.normal(), [-5.3, 5.3], atol=0.02)
    assert draw.event(1.0)[0].all()
    assert not draw.event(0.0)[0].any()


@pytest.mark.parametrize(("count", "others"), [(3, False), (2, True)])
def test_every_set_of_donors_is_equally_likely(count, others):
    seeds = np.stack([np.arange(6000), np.zeros(6000)], 1).astype(np.uint32)
    pick = jax.jit(jax.vmap(lambda seed: Draws(seed, (5, 1)).donors(count, others)))
    donors = np.stack(pick(seeds), -1)
    for particle in range(5):
        allowed = [i for i in range(5) if not (others and i == particle)]
        possible = list(itertools.permutations(allowed, count))
        assert_even([possible.index(tuple(row)) for row in donors[:, particle]], len(possible))


@pytest.mark.slow
def test_results_have_the_same_distribution_as_with_jax_random():
    problem = gpso.Problem(lambda x: (abs(x - 1.3) ** 1.5).sum(), gpso.Real(-5, 5, shape=10))
    algorithms = [gpso.GPSO(max_velocity=0.1), gpso.BBPSOGJ()]
    fast, slow = (
        gpso.sweep(
            problem, algorithms, key=0, runs=400, population=20, iterations=30, fast_draws=fast
        ).history[0]
        for fast in (True, False)
    )
    assert not np.isin(fast[..., -1], slow[..., -1]).any()
    for algorithm, iteration in itertools.product([0, 1], [0, 9, 29]):
        samples = fast[algorithm, :, iteration], slow[algorithm, :, iteration]
        assert stats.ks_2samp(*samples).pvalue > 1e-4
