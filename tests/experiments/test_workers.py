import time

import numpy as np
import pytest

from experiments import workers


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("ellipsoid6", [1] * 6),
        ("levy6", [1] * 6),
        ("hartmann6", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]),
        ("hs100", [2.330499, 1.951372, -0.4775414, 4.365726, -0.624487, 1.038131, 1.594227]),
    ],
)
def test_the_error_is_zero_at_the_published_optimum(name, optimum):
    error = workers.PROBLEMS[name][0](np.array(optimum, float))
    if name == "hs100":
        assert max(error.ineq) == pytest.approx(0, abs=1e-4)
        error = error.value
    assert error == pytest.approx(0, abs=1e-6)


def test_calls_in_series_keep_one_of_four_workers_busy(monkeypatch):
    def in_series(function, count, calls, seed):
        for _ in range(calls):
            function(np.ones(6))

    sleeps = []
    with monkeypatch.context() as clock:
        clock.setattr(time, "sleep", sleeps.append)
        clock.setattr(time, "perf_counter", lambda: sum(sleeps))
        assert workers.busy_share(in_series, 4, 0.5, 10, seed=0) == pytest.approx(0.25)
