"""Files that Pyomo writes, against Pyomo's own evaluation."""

import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algebraic.nl.reader import read_model

pyo = pytest.importorskip("pyomo.environ")

FUNCTIONS = "log log10 sin cos tan sinh cosh tanh asin acos atan exp sqrt asinh atanh ceil floor"


def plant():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["both", "row", "objective", "linear"], bounds=(0.1, 0.9), initialize=0.5)
    m.n = pyo.Var(["both", "row", "objective", "linear"], domain=pyo.Integers, bounds=(1, 4))
    m.on = pyo.Var(domain=pyo.Binary)
    x, n = m.x, m.n
    m.shared = pyo.Expression(expr=x["both"] ** n["both"] + 3 * x["linear"] + 1)
    m.nested = pyo.Expression(expr=pyo.acosh(m.shared) / m.shared)
    m.each = pyo.Constraint(FUNCTIONS.split(), rule=lambda m, f: getattr(pyo, f)(x["row"]) <= 9)
    m.band = pyo.Constraint(expr=(-1, m.nested * n["row"] - m.on + m.shared, 20))
    m.balance = pyo.Constraint(expr=abs(x["row"] - 0.5) + n["linear"] == 2.25)
    inside = pyo.inequality(0.3, x["row"], 0.6)
    m.switch = pyo.Constraint(expr=pyo.Expr_if(inside, m.nested, -x["row"]) >= -5)
    m.profit = pyo.Objective(
        expr=m.nested - x["objective"] / n["objective"] + 2 * m.on + 7, sense=pyo.maximize
    )
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.priority[m.on] = 2.5
    return m


def save(model, folder):
    path = folder / "plant.nl"
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    return path


def test_values_names_and_kinds_agree(tmp_path):
    m, rng = plant(), np.random.default_rng(0)
    path = save(m, tmp_path)
    problem, model = gpso.read_nl(path), read_model(path)
    variables = [m.find_component(name) for name in problem.variable_names]
    assert problem.maximize
    assert model.integer.tolist() == [v.is_integer() for v in variables]
    np.testing.assert_array_equal(model.start, np.array([v.value for v in variables], float))
    for _ in range(10):
        for v in variables:
            v.value = (
                int(rng.integers(v.lb, v.ub + 1)) if v.is_integer() else rng.uniform(*v.bounds)
            )
        value, ineq, eq = problem.evaluate(np.array([v.value for v in variables], float))
        wanted = []
        for row in map(m.find_component, dict.fromkeys(problem.ineq_names)):
            wanted += [-slack for slack in (row.lslack(), row.uslack()) if slack < np.inf]
        assert len(wanted) == len(m.each) + 3
        np.testing.assert_allclose(ineq, wanted, rtol=1e-12)
        assert (value, *eq) == pytest.approx((m.profit(), m.balance.lslack()), 1e-12)


def test_special_ordered_sets_are_refused(tmp_path):
    m = plant()
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(ValueError, match="SOS constraints"):
        gpso.read_nl(save(m, tmp_path))


def test_imported_functions_are_refused(tmp_path):
    m = plant()
    m.gamma = pyo.ExternalFunction(library="absent.so", function="gamma")
    m.call = pyo.Constraint(expr=m.gamma(m.x["row"]) <= 1)
    with pytest.raises(ValueError, match="imported functions"):
        gpso.read_nl(save(m, tmp_path))


def test_complementarity_is_refused(tmp_path):
    from pyomo import mpec

    m = plant()
    m.y = pyo.Var()
    m.either = mpec.Complementarity(expr=mpec.complements(m.y >= 0, m.x["row"] >= 0.2))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    with pytest.raises(ValueError, match="complementarity"):
        gpso.read_nl(save(m, tmp_path))
