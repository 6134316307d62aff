"""`fun` and `error` come from fresh calls, however a run is driven and however it ends."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Real, Status

SPACE, PLAIN = Real(-5, 5, shape=2), gpso.CMAES()
SMALL = {"key": 0, "population": 8}


def bowl(x, key, skewed=0):
    noise = jnp.where(skewed, jax.random.exponential(key) - 1, jax.random.normal(key))
    return ((x - 1) ** 2).sum() + noise


BOWL = gpso.Problem(bowl, SPACE, stochastic=True)


def mean_at(x):
    return ((np.asarray(x) - 1) ** 2).sum(-1)


class Simulator:
    def __init__(self, interrupt_at=None):
        self.calls, self.interrupt_at = [], interrupt_at

    def __call__(self, x, seed):
        if len(self.calls) == self.interrupt_at:
            raise KeyboardInterrupt
        value = mean_at(x) + np.random.default_rng(seed).normal()
        self.calls.append((tuple(x), seed, value))
        return value

    def solve(self, **options):
        return gpso.solve(gpso.Problem(self, SPACE, host=True, stochastic=True), PLAIN, **options)

    def check(self, result):
        """The estimate is the mean of the latest calls at x, whose seeds no other call had."""
        seeds = [seed for _, seed, _ in self.calls]
        own = [v for x, seed, v in self.calls if x == tuple(result.x) and seeds.count(seed) == 1]
        tails = [own[-n:] for n in range(24, len(own) + 1)]
        (used,) = [tail for tail in tails if np.isclose(np.mean(tail), result.fun, rtol=1e-10)]
        assert np.isclose(np.std(used, ddof=1) / len(used) ** 0.5, result.error)
        assert result.nfev == len(self.calls)
        assert all(type(seed) is int and 0 <= seed < 2**31 for seed in seeds)


@pytest.mark.slow
def test_two_standard_errors_cover_the_true_mean_in_95_percent_of_runs():
    def run(key, skewed, target):
        problem = gpso.Problem(bowl, SPACE, args=skewed, stochastic=True)
        return gpso.solve(problem, key=key, max_evaluations=3000, target=target)

    many = jax.jit(jax.vmap(run, (0, None, None)))
    for skewed, target in [(0, -9.0), (1, -9.0), (0, 0.7)]:
        result = jax.device_get(many(jnp.arange(400), skewed, target))
        z = (result.fun - mean_at(result.x)) / result.error
        assert 0.915 < (abs(z) <= 2).mean() < 0.985 and abs(z.mean()) < 0.2
        assert result.nfev.max() <= 3000
        stopped = result.status == Status.TARGET
        assert stopped.mean() > 0.9 if target > 0 else not stopped.any()
        assert (result.fun[stopped] <= target).all()
        assert (result.history[:, -1] == result.fun).all()
        assert result.history[:, 50:].mean() > 0  # The best of so many calls would be near −3.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_evaluations": 900}, Status.MAX_EVALUATIONS),
        ({"iterations": 500, "target": 1.0}, Status.TARGET),
        ({"iterations": 500, "patience": 5}, Status.PATIENCE),
        ({"iterations": 500, "callback": lambda result: result.nit == 41}, Status.CALLBACK),
    ],
)
def test_the_estimate_is_that_of_fresh_calls(options, status):
    simulator = Simulator()
    result = simulator.solve(**SMALL, **options)
    assert result.status == status and result.nit < 500
    simulator.check(result)


def test_ctrl_c_gives_the_last_estimate_or_says_that_there_is_none():
    simulator = Simulator(interrupt_at=405)
    with pytest.raises(gpso.Interrupted) as caught:
        simulator.solve(**SMALL)
    simulator.check(caught.value.result)
    with pytest.raises(gpso.Interrupted) as caught:
        Simulator(interrupt_at=15).solve(**SMALL)
    early = caught.value.result
    assert np.isnan(early.fun) and np.isnan(early.error) and not early.success
    assert early.status == Status.INTERRUPTED and "No fresh calls" in early.message


@pytest.mark.slow
def test_executors_batches_and_checkpoints_change_nothing(tmp_path):
    whole = Simulator().solve(**SMALL, iterations=60)

    def batched(xs, seed):
        return mean_at(xs) + np.random.default_rng(seed).normal()

    problem = gpso.Problem(batched, SPACE, host=True, stochastic=True, vectorized=True)
    options = SMALL | {"iterations": 60, "checkpoint": tmp_path / "run.npz"}
    with ThreadPoolExecutor(2) as executor:
        for stop in (2, 30, 58, None):
            callback = lambda result, stop=stop: result.nit == stop  # noqa: E731
            parts = gpso.solve(problem, PLAIN, executor=executor, callback=callback, **options)
    assert (parts.fun, parts.error, parts.nfev) == (whole.fun, whole.error, whole.nfev)
    assert (parts.history == whole.history).all()
    longer = gpso.solve(problem, PLAIN, **options | {"iterations": 200})
    assert longer.nit == 200 and longer.error < whole.error


@pytest.mark.slow
def test_ask_and_tell_with_the_states_keys_is_solve():
    state = gpso.init(SPACE, PLAIN, **SMALL, iterations=40, stochastic=True, host=False)
    assert np.isnan(state.result().fun)

    def once(state, _):
        return gpso.tell(state, jax.vmap(bowl)(gpso.ask(state), state.keys)), None

    told = jax.lax.scan(once, state, length=41)[0].result()
    solved = gpso.solve(BOWL, PLAIN, **SMALL, iterations=40)
    assert np.allclose([told.fun, told.error, told.nfev], [solved.fun, solved.error, solved.nfev])

    def batched(xs, key):
        return ((xs - 1) ** 2).sum(1) + jax.random.normal(key)

    problem = gpso.Problem(batched, SPACE, stochastic=True, vectorized=True, batch_size=4)
    assert np.isclose(gpso.solve(problem, PLAIN, **SMALL, iterations=40).fun, solved.fun)


@pytest.mark.slow
def test_a_host_loop_with_constraints_and_its_own_randomness():
    state, random = (
        gpso.init(SPACE, key=0, iterations=150, stochastic=True),
        np.random.default_rng(0),
    )
    for _ in range(151):
        xs = gpso.ask(state)
        noise = 0.1 * random.normal(size=(2, len(state.keys)))
        state = gpso.tell(state, gpso.Evaluation(mean_at(xs) + noise[0], xs[:, 0] + noise[1]))
    result = state.result()
    assert result.success and -0.2 < result.x[0] < 0
    assert abs(result.fun - mean_at(result.x)) < 4 * result.error < 0.05


@pytest.mark.slow
def test_a_host_function_under_jit_gets_seeds():
    simulator = Simulator()
    result = jax.jit(lambda key: simulator.solve(key=key, population=8, max_evaluations=300))(0)
    simulator.check(jax.device_get(result))


@pytest.mark.slow
def test_a_plainly_infeasible_point_is_no_success():
    def model(x, key):
        return gpso.Evaluation(bowl(x, key), 0.5 + jax.random.normal(key))

    result = gpso.minimize(model, SPACE, stochastic=True, algorithm=PLAIN, **SMALL, iterations=200)
    assert result.status == Status.NO_FEASIBLE_POINT and abs(result.violation - 0.5) < 0.3


@pytest.mark.slow
def test_a_sweep_has_errors_and_saves_them(tmp_path):
    exact = gpso.Problem(lambda x: (x**2).sum(), SPACE)
    study = gpso.sweep([BOWL, exact], [PLAIN, gpso.PSO()], key=0, runs=20, population=10)
    z = (study.fun[0] - mean_at(study.x[0])) / study.error[0]
    assert (abs(z) < 2).mean() > 0.85 and not study.error[1].any() and study.nfev.max() <= 1010
    assert (study.history[0, ..., -1] == study.fun[0]).all()
    study.save(tmp_path / "sweep.npz")
    assert (gpso.Sweep.load(tmp_path / "sweep.npz").error == study.error).all()


def test_mistakes_are_named():
    with pytest.raises(TypeError, match=r"fun\(point, key, \*args\)"):
        gpso.Problem(lambda x: x, SPACE, stochastic=True)
    with pytest.raises(TypeError, match="takes a key"):
        BOWL.evaluate(np.ones(2))
    assert BOWL.evaluate(np.ones(2), 3).value == jax.random.normal(jax.random.key(3))
    with pytest.raises(ValueError, match="Repair"):
        gpso.solve(BOWL, gpso.Hybrid(repair=1), key=0)
