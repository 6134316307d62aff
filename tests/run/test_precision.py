"""Host problems are searched in 64 bits, and JAX's setting stays the user's."""

import math
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Integer, Problem, Real
from tests.storage.test_checkpoint import FIXTURES, FROZEN

pytestmark = [pytest.mark.core, pytest.mark.usefixtures("float32")]

LINE, SHADE = Real(-5, 5), gpso.SHADE()


def offset(x):
    return 1e9 + (x - 1) ** 2


CASES = [
    (lambda: Problem(offset, LINE, host=True), 1),
    (lambda: Problem(lambda x: -1e-60 * math.exp(-((x - 1) ** 2)), LINE, host=True), 1),
    (
        lambda: Problem(abs, Real(300, 400), ineq=lambda t: 1e5 - 4184 * (t - 300), host=True),
        323.9006,
    ),
    (
        lambda: Problem(lambda n: abs(n - 10**12 - 1), Integer(10**12, 10**12 + 99), host=True),
        10**12 + 1,
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("build", "x"), CASES)
def test_every_driver_keeps_the_digits_of_python(build, x):
    problem = build()
    state = gpso.init(problem, SHADE, key=0)
    for _ in range(100):
        state = gpso.step(state)
    found = [gpso.solve(problem, SHADE, key=0).x, state.result().x]
    found.append(gpso.sweep(problem, SHADE, key=0, runs=1).x[0][0, 0])
    np.testing.assert_allclose(found, x, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_an_equality_in_joules_is_met():
    problem = Problem(abs, Real(300, 400), eq=lambda t: 4184 * (t - 300) - 1e5, host=True)
    result = gpso.solve(problem, key=0, iterations=30)
    assert result.success and result.x == pytest.approx(300 + 1e5 / 4184, abs=1e-8)


def test_ask_and_tell_in_64_bits_can_go_on_inside_a_scan():
    state = gpso.init(Real(-5, 1.1), SHADE, key=0)
    for _ in range(60):
        state = gpso.tell(state, offset(gpso.ask(state)))
    assert state.result().x == pytest.approx(1, abs=1e-3)

    def once(state, _):
        points = gpso.ask(state)
        return gpso.tell(state, -points), points

    state, points = jax.lax.scan(once, gpso.init(Real(0, 0.1), gpso.PSO(), key=0), length=20)
    state = gpso.tell(state, -gpso.ask(state))
    assert points.dtype == np.float32 and 0.0999 < float(points.max()) <= 0.1
    assert 0.0999 < state.result().x <= 0.1


@pytest.mark.slow
def test_the_users_code_and_other_threads_keep_their_setting():
    seen = set()

    def look(*_):
        seen.add(jnp.zeros(1).dtype.name)

    def solve(centre):
        problem = Problem(lambda x: look() or offset(x - centre), LINE, host=True)
        return gpso.solve(problem, SHADE, key=0, callback=look).x

    with ThreadPoolExecutor(3) as pool:
        runs = [pool.submit(solve, centre) for centre in range(3)]
        look()
        np.testing.assert_allclose([run.result() for run in runs], [1, 2, 3], atol=1e-3)
    with pytest.raises(ZeroDivisionError):
        gpso.minimize(lambda x: 1 / 0, LINE, host=True, algorithm=SHADE, key=0)
    look()
    assert seen == {"float32"}


@pytest.mark.slow
def test_a_checkpoint_in_32_bits_still_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "1_host_32_bits.npz", tmp_path)
    before = np.load(path)["history"]
    result = gpso.minimize(**FROZEN | {"algorithm": None}, host=True, checkpoint=path)
    np.testing.assert_array_equal(result.history[:10], before[1:])
    assert result.nit == 30 and result.fun == pytest.approx(0.5, abs=0.01)
