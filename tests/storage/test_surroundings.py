"""A checkpoint notices changed data, and is not moved by what a simulator does."""

import os
import types

import numpy as np
import pandas as pd
import pytest

import gpso_jax as gpso

OPTIONS = {"space": gpso.Real(-5, 5), "algorithm": gpso.PSO(), "key": 0}


def distance(x, model):
    model.log.append(1)
    model.calls += 1
    return abs(x - model.centre[0] - model.table["shift"].iloc[0])


def model_at(centre, shift=0.0):
    table = pd.DataFrame({"shift": [shift]})
    return types.SimpleNamespace(centre=np.array([centre]), table=table, log=[], calls=0)


@pytest.mark.parametrize("host", [False, True])
def test_an_object_in_args_must_hold_the_same_data_but_may_keep_a_log(host, tmp_path):
    def run(model, iterations):
        options = {"host": host, "iterations": iterations, "checkpoint": tmp_path / "run.npz"}
        return gpso.minimize(distance, args=model, **OPTIONS, **options)

    model = model_at(1.0)
    run(model, 2)
    for other in (model_at(3.0), model_at(1.0, shift=2.0)):
        with pytest.raises(ValueError, match=r"different (problem's args|functions)"):
            run(other, 4)
    assert (run(model, 4).nit, run(model_at(1.0), 6).nit) == (4, 6)


@pytest.mark.parametrize("host", [False, True])
def test_data_that_the_function_finds_itself_is_noticed_too(host, tmp_path):
    def run(centre):
        options = {"host": host, "iterations": 2, "checkpoint": tmp_path / "run.npz"}
        return gpso.minimize(lambda x: abs(x - centre), **OPTIONS, **options)

    run(1.0)
    warned = pytest.warns(UserWarning, match="another value of .*centre")
    with warned if host else pytest.raises(ValueError, match="different data"):
        run(3.0)


def test_a_simulator_may_change_the_folder_and_the_environment(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)

    def simulate(x):
        os.chdir(tmp_path / "case")
        monkeypatch.setenv("JAX_ENABLE_X64", "0")
        return abs(x)

    result = gpso.minimize(simulate, host=True, iterations=3, checkpoint="run.npz", **OPTIONS)
    assert np.load(tmp_path / "run.npz")["best.value"] == result.fun and not os.listdir()
