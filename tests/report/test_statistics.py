from functools import partial

import numpy as np
import pytest
from scipy import stats

from gpso_jax.report import compare, friedman
from gpso_jax.report.statistics import holm

pytestmark = pytest.mark.filterwarnings("error")
TESTS = {"welch": partial(stats.ttest_ind, equal_var=False), "ranksum": stats.mannwhitneyu}
VALUES = np.random.default_rng(0).normal([[[0], [3], [-3]]], [[[1], [2], [1]]], (2, 3, 20)).round(1)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_agrees_with_scipy_at_any_scale(made_up, test, scale):
    table = compare(made_up(scale * VALUES), "A", test=test)
    expected = [TESTS[test](VALUES[p, a], VALUES[p, 0]) for p in (0, 1) for a in (1, 2)]
    statistic = table["t" if test == "welch" else "U"]
    np.testing.assert_allclose(np.transpose([statistic, table["p"]]), expected, rtol=1e-9)
    assert table["p_holm"] == holm(table["p"])
    assert table["verdict"] == ["worse", "better"] * 2
    assert compare(made_up(VALUES, maximize=True), test=test)["verdict"] == ["better", "worse"] * 2


def test_holm_on_a_worked_example():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([0.6, None, 0.7]) == [1, None, 1]


@pytest.mark.parametrize("test", TESTS)
def test_constant_samples(made_up, test):
    values = np.array([0.3, 0.3, 0.1 + 0.2, 0.3 + 1e-9])[None, :, None].repeat(10, 2)
    table = compare(made_up(values), test=test)
    assert table["verdict"] == ["no difference", "no difference", "worse"]
    assert table["p"][:2] == [1, 1]
    assert compare(made_up(values, optimum=0.3), test=test, atol=1e-8)["p"] == [1, 1, 1]


def test_infeasible_runs_rank_last_whatever_their_value(made_up):
    values = np.array([5, 0, -5, np.nan])[None, :, None] + np.arange(10) / 10
    sweep = made_up(values, violation=[[[0], [1], [2], [0]]])
    assert compare(sweep, "B")["verdict"] == ["better", "worse", "worse"]
    assert set(compare(sweep, test="welch")["verdict"]) == {"not tested"}


def test_friedman_agrees_with_scipy_under_ties(made_up):
    values = np.random.default_rng(1).integers(0, 3, (12, 4, 2)) + np.arange(4)[:, None] // 2
    found, means = friedman(made_up(values)), values.mean(2)
    assert found[1:] == pytest.approx(tuple(stats.friedmanchisquare(*means.T)))
    ranks = {row["algorithm"]: row["mean_rank"] for row in found.ranks}
    assert ranks == pytest.approx(
        dict(zip("ABCD", stats.rankdata(means, axis=1).mean(0), strict=True))
    )
    assert friedman(made_up(np.ones((3, 2, 2)))).p == 1


def test_friedman_puts_feasibility_first(made_up):
    values = np.tile([[[0], [1], [2], [3]]], (2, 1, 2))
    sweep = made_up(values, violation=[[[2, 2], [1, 1], [0, 1], [0, 0]]])
    assert friedman(sweep).ranks["algorithm"] == list("DCBA")


def test_bad_input(made_up):
    sweep = made_up(VALUES)
    for name, value in {"baseline": "Z", "test": "t", "alpha": 5, "atol": -1}.items():
        with pytest.raises(ValueError, match=name):
            compare(sweep, **{name: value})
    with pytest.raises(ValueError, match="two runs"):
        compare(made_up(VALUES[..., :1]))
    with pytest.raises(ValueError, match="two problems"):
        friedman(made_up(VALUES[:1]))
    with pytest.raises(TypeError, match="Sweep"):
        compare(sweep.summary())
