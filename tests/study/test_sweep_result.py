import json
import statistics
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

from gpso_jax.storage.archive import read_archive, write_archive
from gpso_jax.study.sweep_result import Sweep


class Point(NamedTuple):
    size: np.ndarray
    count: np.ndarray


def example(point=Point):
    fun = np.array([[[1 + 1e-12, 1.5, 4.0, -7.0]], [[3.0, 2.0, 1.0, 2.99995]]])
    feasible = fun > 0
    return Sweep(
        fun=fun,
        violation=1.0 * ~feasible,
        feasible=feasible,
        nfev=np.full(fun.shape, 8),
        history=np.where(feasible, fun, np.inf)[..., None],
        evaluations=np.array([8]),
        x=({("a", 1): [fun[0], None], ("b", 2): (fun[0],)}, point(size=fun[1], count=feasible[1])),
        optimum=np.array([1.0, 3.0]),
        key=np.array([0, 7], np.uint32),
        hyperparameters=({"c1": np.array(2.0)},),
        problems=("low", "high"),
        algorithms=("GPSO",),
        maximize=(False, True),
        settings='{"runs": 4}',
    )


def assert_is_example(loaded):
    expected = replace(example(dict), origin=loaded.origin)
    assert jax.tree.structure(loaded) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_summary_leaves_out_infeasible_runs_and_follows_the_sense():
    low, high = example().summary()
    assert (low["runs"], low["feasible"], low["solved"], low["worst"]) == (4, 3, 1, 4)
    assert low["mean"] == pytest.approx(statistics.mean([1, 1.5, 4]))
    assert low["sd"] == pytest.approx(statistics.stdev([1, 1.5, 4]))
    assert (high["solved"], high["best"], high["worst"]) == (2, 3, 1)
    assert example().summary(rtol=0.6)["solved"] == [2, 3]


def test_summary_of_awkward_values():
    sweep = example()
    huge = replace(sweep, fun=sweep.fun * 1e300, optimum=np.full(2, np.nan)).summary()[0]
    assert huge["sd"] == pytest.approx(1e300 * statistics.stdev([1, 1.5, 4]))
    assert huge["solved"] is None
    none = replace(sweep, feasible=np.zeros_like(sweep.feasible)).summary()[0]
    assert (none["solved"], none["best"], none["sd"]) == (0, None, None)


def test_passes_through_jit():
    assert jax.jit(lambda sweep: sweep)(example()).summary()["solved"] == [1, 2]
    with pytest.raises(TypeError, match=r"jax\.jit"):
        jax.jit(Sweep.summary)(example())


def test_loads_whole_and_in_full_precision(tmp_path, float32):
    example().save(tmp_path / "sweep")
    loaded = Sweep.load(tmp_path / "sweep")
    assert_is_example(loaded)
    origin = json.loads(loaded.origin)
    assert (origin["versions"]["jax"], origin["platform"]) == (jax.__version__, "cpu")


def test_format_1_stays_readable_and_keeps_its_origin(tmp_path, monkeypatch):
    loaded = Sweep.load(Path(__file__).with_name("sweep_format_1.npz"))
    assert_is_example(loaded)
    monkeypatch.setattr(jax, "__version__", "99")
    loaded.save(tmp_path / "again")
    assert Sweep.load(tmp_path / "again").origin == loaded.origin


def test_inconsistent_content_is_refused(tmp_path):
    example().save(path := tmp_path / "sweep")
    header, arrays = read_archive(path, "sweep", 1)
    for broken in (header | {"problems": ["one"]}, {}):
        write_archive(path, "sweep", 1, broken, arrays)
        with pytest.raises(ValueError, match="damaged"):
            Sweep.load(path)
