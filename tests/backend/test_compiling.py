"""XLA's options are used where they are known, and change no result."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.backend import compiling
from gpso_jax.problem.problem import for_solver
from gpso_jax.run.options import Options
from gpso_jax.run.plan import plan


@pytest.mark.core
def test_an_option_that_xla_does_not_know_is_left_out():
    double = compiling.jitted(lambda x: 2 * x, ("xla_cpu_no_such_option", True))
    assert double(21) == 42


@pytest.mark.slow
@pytest.mark.core
def test_a_sweep_on_busy_cores_gives_the_same_results_inside_jit_and_out(monkeypatch):
    monkeypatch.setattr(compiling, "usable_cores", lambda: 1)
    problem = gpso.Problem(lambda x: (x**2).sum(), gpso.Real(-5, 5, shape=100))

    def history(key):
        return gpso.sweep(problem, gpso.GPSO(), key=key, runs=3, iterations=30).history

    outside = history(0)
    # Inside an outer jit the option must be dropped, even if no argument is traced.
    np.testing.assert_allclose(jax.jit(lambda: history(0))()[..., 0], outside[..., 0], rtol=1e-13)
    monkeypatch.setattr(compiling, "usable_cores", lambda: 1000)
    np.testing.assert_array_equal(history(0), outside)


CACHED = """
import jax, gpso_jax as gpso
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
space = {"x": gpso.Real(1, 2), "n": gpso.Integer(0, 9)}
problem = gpso.Problem(lambda v: v["x"] ** 2 + v["n"] ** 3, space)
found = gpso.solve(problem, gpso.DE(), key=0).fun, gpso.sweep(problem, gpso.DE(), key=0).fun.max()
print(*found, events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.slow
@pytest.mark.core
def test_a_second_process_compiles_nothing_if_the_cache_is_on(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", CACHED]
    first, second = (subprocess.check_output(command, env=environment).split() for _ in range(2))
    assert first[:2] == second[:2] and float(first[0]) == pytest.approx(1, abs=1e-3)
    assert int(second[2]) == int(first[3]) >= 3 and int(second[3]) == 0


def test_only_a_tiny_step_of_the_recommended_solver_goes_unoptimised():
    def is_unoptimised(fun, algorithm=None, size=3):
        problem = for_solver(gpso.Problem(fun, gpso.Real(-1, 1, shape=size)))
        options = plan(problem, Options(algorithm)).compiler_options(problem)
        return compiling.UNOPTIMISED in options

    def simulated(x):
        return jax.lax.scan(lambda state, _: (state * x, None), x, length=5000)[0].sum()

    assert is_unoptimised(jnp.sum) and not is_unoptimised(jnp.sum, gpso.GPSO())
    assert not is_unoptimised(simulated) and not is_unoptimised(jnp.sum, size=20)
