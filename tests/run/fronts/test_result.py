"""The table, the hypervolume and the plot, of fronts that are small enough to work by hand."""

import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import gpso_jax as gpso

SPACE = {"n": gpso.Integer(1, 4), "kind": gpso.Choice(["a$", "b"]), "fixed": gpso.Real(2, 2)}


def front_of(objectives=2, feasible=True):
    """(1, 1) and (2, 4) of one kind, and (3, 6) and (4, 8) of the other. The second is a gain."""

    def fun(v):
        n, first = v["n"], v["kind"] == "a$"
        gain = [1, 4, 5, 6][n - 1] if first else [0, 0, 6, 8][n - 1]
        return [n, gain if feasible else np.nan, n, n][:objectives]

    front = {"names": ["cost", "gain", "c", "d"], "maximize": [False, True, False, False]}
    options = {name: given[:objectives] for name, given in front.items()}
    return gpso.pareto(fun, SPACE, key=0, host=True, population=20, max_evaluations=190, **options)


@pytest.mark.slow
def test_the_table_has_objectives_then_variables_as_written():
    front = front_of()
    assert front.table()[2] == {"cost": 3, "gain": 6, "n": 3, "kind": "b", "fixed": 2}
    assert repr(front).splitlines()[1].split() == ["cost", "gain", "n", "kind", "fixed"]
    assert repr(front).startswith("Front of 4 points after 8 evaluations")
    assert front._repr_html_().count("<tr>") == 5


def test_pandas_gets_the_columns_even_of_an_empty_front():
    pytest.importorskip("pandas")
    assert front_of().to_pandas()["gain"].tolist() == [1, 4, 6, 8]
    assert front_of(feasible=False).to_pandas().shape == (0, 5)


def test_the_hypervolume_keeps_each_sense(monkeypatch):
    pytest.importorskip("moocore")
    front = front_of()
    assert front.hypervolume([5, 0]) == 1 + 4 + 6 + 8
    assert front_of(feasible=False).hypervolume([5, 0]) == 0
    with pytest.raises(ValueError, match="2 finite numbers"):
        front.hypervolume([5, 0, 0])
    monkeypatch.setitem(sys.modules, "moocore", None)
    with pytest.raises(ImportError, match="pip install moocore"):
        front.hypervolume([5, 0])


def test_a_scatter_has_a_colour_for_each_choice():
    ax = front_of().plot(Figure().add_subplot())
    assert [c.get_offsets().tolist() for c in ax.collections][1:3] == [[[2, 4]], [[3, 6]]]
    assert len({tuple(c.get_facecolor()[0]) for c in ax.collections}) == 4
    assert ax.get_legend().get_texts()[0].get_text() == r"n = 1, kind = a\$"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost", "gain")
    with pytest.raises(ValueError, match="no front"):
        front_of(feasible=False).plot()


@pytest.mark.slow
def test_more_objectives_get_three_axes_or_parallel_ones():
    ax = front_of(3).plot(Figure().add_subplot(projection="3d"))
    assert ax.get_zlabel() == "c" and len(ax.collections) == 4
    with pytest.raises(ValueError, match="3d"):
        front_of(3).plot(Figure().add_subplot())
    ax = front_of(4).plot(Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[5].get_ydata(), [1 / 3, 3 / 7, 1 / 3, 1 / 3])
