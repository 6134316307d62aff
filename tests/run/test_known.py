"""Results of earlier runs serve a new one, at no cost."""

import io

import numpy as np
import pandas as pd
import pytest

import gpso_jax as gpso
from gpso_jax import Choice, Evaluation, Integer, Real

SWARM = {"algorithm": gpso.DE(), "population": 8, "key": 0, "host": True}
SPACE = {
    "rate": Real(1e-6, 1, log=True),
    "x": Real(-2, 2, shape=2),
    "n": Integer(1, 9),
    "gap": Real(0.1, 0.7, step=0.1),
    "kind": Choice(["=tube", None, (8, 8), "1", 2.5]),
}
FORMS = {
    "log": lambda log: log,
    "list": list,
    "frame": lambda log: log.to_pandas(),
    "csv": lambda log: pd.read_csv(io.StringIO(log.to_csv())),
    "csv of pandas": lambda log: pd.read_csv(io.StringIO(log.to_pandas().to_csv())),
}


class Plant:
    def __init__(self):
        self.points = []

    def __call__(self, v):
        self.points.append((v["rate"], *v["x"], v["n"], v["gap"], v["kind"]))
        if v["n"] == 9:
            raise ArithmeticError
        cost = np.log10(v["rate"]) ** 2 + v["x"] @ v["x"] + v["n"] + v["gap"] + len(str(v["kind"]))
        return Evaluation(cost, ineq=0.5 - v["x"][0])


def run(space=SPACE, **options):
    plant = Plant()
    return gpso.minimize(plant, space, on_error="skip", **SWARM | options), plant.points


@pytest.fixture(scope="module")
def first():
    with pytest.warns(UserWarning, match="A call failed"):
        return run(max_evaluations=64)


@pytest.mark.filterwarnings("ignore:A call failed")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_known_points_are_not_evaluated_again_and_cost_nothing(first, form):
    before, paid = first
    result, points = run(max_evaluations=8, known=form(before.log))
    assert result.nfev == len(points) == len(result.log) == 8 and not set(points) & set(paid)
    assert result.feasible and result.fun <= before.fun + 1e-12
    assert result.fun == pytest.approx(Plant()(result.x).value, rel=1e-12)


def test_every_label_comes_back_from_a_csv_file():
    space = Choice(["=tube", None, (8, 8), "1", 2.5, "plain"])
    log = gpso.minimize(lambda kind: len(str(kind)), space, **SWARM).log
    again = gpso.minimize(lambda kind: 1 / 0, space, known=FORMS["csv"](log), **SWARM)
    assert (again.x, again.nfev, again.status) == ("1", 0, gpso.Status.EXHAUSTED)


def test_rows_outside_the_space_are_never_the_answer():
    rows = [{"x": -3.0, "fun": -9.0}, {"x": 0.5, "fun": -1.0}, {"x": 2.0, "fun": None}]
    result = gpso.minimize(abs, Real(0, 5), known=rows, max_evaluations=16, **SWARM)
    assert (result.x, result.fun, result.nfev) == (0.5, -1, 16)
    with pytest.warns(UserWarning, match="None of the 1 rows"):
        assert gpso.minimize(abs, Real(0, 5), known=rows[:1], iterations=1, **SWARM).fun >= 0


def test_a_checkpoint_keeps_them_and_takes_them_once(tmp_path):
    options = SWARM | {"checkpoint": tmp_path / "run.npz"}
    rows = [{"x": 0.5, "fun": -1.0}]
    for budget, known in ((16, rows), (24, rows), (32, None)):
        result = gpso.minimize(abs, Real(0, 5), known=known, max_evaluations=budget, **options)
        assert (result.fun, result.nfev, len(result.log)) == (-1, budget, budget)


@pytest.mark.slow
def test_the_models_are_fitted_to_them():
    def bowl(x):
        return ((x - 0.3) ** 2 * [1, 10]).sum()

    points = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    rows = [{"x[0]": x[0], "x[1]": x[1], "fun": bowl(x)} for x in points]
    options = {"host": True, "key": 0, "max_evaluations": 6}
    assert gpso.minimize(bowl, Real(-1, 1, shape=2), known=rows, **options).fun < 1e-6
    assert gpso.minimize(bowl, Real(-1, 1, shape=2), **options).fun > 1e-3


@pytest.mark.slow
def test_a_front_goes_on_from_its_log():
    def costs(x):
        return Evaluation([x, (x - 1) ** 2, x**3], ineq=0.1 - x)

    options = {"host": True, "key": 0, "max_evaluations": 20}
    before = gpso.pareto(costs, Real(0, 1), **options)
    after = gpso.pareto(costs, Real(0, 1), known=FORMS["csv"](before.log), **options)
    assert after.nfev == 20 and len(after.x) > len(before.x)
    assert all(np.isclose(after.x, x, rtol=1e-12).any() for x in before.x)


@pytest.mark.parametrize(
    ("known", "options", "message"),
    [
        ([{"x": 1.0}], {}, "lacks the column 'fun'"),
        ([{"x": 1.0, "fun": 1.0}, {"fun": 1.0}], {}, "lacks the column 'x' in row 1"),
        ([{"x": 1.0, "fun": 1.0}], {"ineq": abs}, r"lacks the column 'ineq\[0\]'"),
        ([{"x": 1.0, "fun": 1.0, "eq[1]": 0.0}], {}, r"lacks the column 'eq\[0\]'"),
        ([{"x": 1.0, "fun": 1.0, "ineq[0]": 0.0}], {}, "from the columns of known="),
        ([{"x": 1.0, "fun": "high"}], {}, "'high' for 'fun' in row 0"),
        ([{"x": None, "fun": 1.0}], {}, "no value for variable x"),
        ("log.csv", {}, "must be a result's log"),
    ],
)
def test_a_bad_table_is_named(known, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gpso.minimize(abs, Real(0, 5), known=known, **SWARM | options)
