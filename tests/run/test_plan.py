"""The budget and the problem may choose the method. Other limits only stop the run."""

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax import Evaluation, Real, Status
from gpso_jax.run.options import Options
from gpso_jax.run.plan import plan

BOX = Real(-5, 5, shape=2)


def bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.parametrize(
    "limit", [{"patience": 3}, {"target": 0.0}, {"time_limit": 9}, {"iterations": 10**6}], ids=str
)
@pytest.mark.parametrize("budget", [60, 10**5])
def test_a_limit_does_not_choose_the_method(limit, budget):
    problem = gpso.Problem(bowl, BOX, host=True)
    usual, limited = (
        plan(problem, Options(max_evaluations=budget, **more)) for more in ({}, limit)
    )
    assert jax.tree.structure(usual.setup) == jax.tree.structure(limited.setup)


@pytest.mark.slow
def test_patience_allows_the_models_as_many_calls_as_it_does_the_usual_solver():
    options = {"host": True, "key": 0, "max_evaluations": 500, "patience": 3}
    models = gpso.minimize(lambda x: 1.0, BOX, **options)
    usual = gpso.minimize(lambda x: 1.0, BOX, population=14, **options)
    assert (models.status, usual.status) == (Status.PATIENCE, Status.PATIENCE)
    assert "Surrogate" in models.method and usual.method.startswith("SHADE with")
    assert 0.7 < models.nfev / usual.nfev < 1.3


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"algorithm": gpso.CMAES()}, id="CMAES"),
        pytest.param({}, marks=pytest.mark.slow, id="from models to the usual solver"),
    ],
)
def test_raising_the_budget_of_a_finished_run_works(options, tmp_path):
    calls, results = [], []
    for budget in (45, 200, 1000):
        limits = {"max_evaluations": budget, "checkpoint": tmp_path / "run.npz", "key": 0}
        results.append(
            gpso.minimize(lambda x: calls.append(x) or bowl(x), BOX, host=True, **limits | options)
        )
        assert results[-1].nfev == len(calls) and (len(calls) == budget or results[-1].fun < 1e-20)
    assert results[0].fun >= results[1].fun >= results[2].fun < 1e-9
    assert list(results[2].log)[:45] == list(results[0].log)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": 10}, "no population"),
        ({"stochastic": True}, "stochastic=True"),
        ({"space": Real(0, 1, shape=33)}, "at most 32 variables"),
    ],
)
def test_surrogate_says_what_it_cannot_do(options, message):
    given = {"space": BOX, "host": True, "key": 0, "algorithm": gpso.Surrogate()} | options
    with pytest.raises(ValueError, match=message):
        gpso.minimize(lambda x, *seed: bowl(x), **given)


def test_the_method_is_named_and_leaves_a_jitted_function():
    def run(key, algorithm):
        return gpso.minimize(bowl, BOX, algorithm=algorithm, key=key, iterations=2)

    assert jax.jit(jax.vmap(lambda key: run(key, gpso.PSO())))(np.arange(2)).method == "PSO"
    one, other = run(0, gpso.PSO()), run(0, gpso.DE())
    assert other.method == "DE" and jax.tree.structure(one) == jax.tree.structure(other)


def test_a_traced_info_never_exceeds_the_budget_nor_costs_much_in_silence():
    def run(**limits):
        function = lambda x: Evaluation(bowl(x), info=x)  # noqa: E731
        return gpso.minimize(function, BOX, algorithm=gpso.PSO(), key=0, population=40, **limits)

    with pytest.warns(UserWarning, match="Raise max_evaluations"):
        assert run(max_evaluations=80).nfev == 41
    with pytest.warns(UserWarning, match="info is None"):
        assert run(max_evaluations=40).nfev == 40
    result = run(max_evaluations=81)
    assert result.nfev == 81 and (result.info == result.x).all()


def test_an_exception_carries_the_result_so_far():
    def callback(result):
        if result.nit == 3:
            raise OSError("disk full")

    options = {"algorithm": gpso.PSO(), "key": 0, "population": 40}
    with pytest.raises(OSError, match="disk full") as caught:
        gpso.minimize(bowl, BOX, callback=callback, **options)
    result = caught.value.result
    assert (result.nfev, result.status) == (160, Status.INTERRUPTED)
    assert result.fun == pytest.approx(bowl(result.x))


def test_the_search_around_a_host_function_keeps_off_an_accelerator(monkeypatch):
    devices = {"search": set(), "function": set()}

    def default_device():
        return jax.config.values["jax_default_device"]

    class Watching(gpso.Algorithm):
        def move(self, swarm, memory, draw):
            devices["search"].add(default_device())
            return swarm.position + draw.normal(), memory

    def function(x):
        devices["function"].add(default_device())
        return bowl(x)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    gpso.minimize(function, BOX, algorithm=Watching(), host=True, key=0, iterations=2)
    assert devices == {"search": {jax.devices("cpu")[0]}, "function": {None}}
