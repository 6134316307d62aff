"""XLA's options are used where they are known, and change no result."""

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.backend import compiling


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
