"""The units of a model do not change what HiGHS finds."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from gpso_jax.algebraic.structure import highs
from gpso_jax.algebraic.structure.effort import Effort
from gpso_jax.algebraic.structure.highs import Mixed, Program, Simplex
from gpso_jax.algebraic.structure.propagation import Box
from tests.algebraic.structure import models
from tests.algebraic.structure.test_search import searched

pytestmark = pytest.mark.filterwarnings("error")


def boilers(unit, currency=1.0):
    """Two boilers of 10 and 11 must give 15. Each costs 5 to build, and 1 or 2 for its heat."""
    matrix = sparse.csr_array([[unit, 0, -10, 0], [0, unit, 0, -11], [unit, unit, 0, 0]])
    rows = Box(np.array([-np.inf, -np.inf, 15]), np.array([0, 0, np.inf]))
    columns = Box(np.zeros(4), np.array([20 / unit, 20 / unit, 1, 1]))
    return Program(currency * np.array([unit, 2 * unit, 5, 5]), matrix, rows, columns, True)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e-15, 1e9, 1e15])
@pytest.mark.parametrize("currency", [1.0, 1e9])
def test_a_program_has_the_same_solution_in_any_units(unit, currency):
    program = boilers(unit, currency)
    found = Mixed(program, np.array([2, 3]), 100, 1e-9, 31 * currency).solve(0, Effort())
    np.testing.assert_allclose(found.points[0] * [unit, unit, 1, 1], [10, 5, 1, 1], rtol=1e-6)
    vertex = Simplex(Effort()).solve(program)
    np.testing.assert_allclose(vertex.x * [unit, unit, 1, 1], [10, 5, 1, 5 / 11], rtol=1e-6)
    # More heat comes from the second boiler, at its fuel and its share of the building.
    assert vertex.multipliers[2] == pytest.approx(-currency * (2 + 5 / 11))


def test_a_program_whose_coefficients_all_vanish_does_not_crash():
    rows, columns = Box(-np.ones(1), np.ones(1)), Box(np.zeros(2), np.ones(2))
    program = Program(np.array([1.0, -1.0]), sparse.csr_array([[1e-12, 1e-12]]), rows, columns)
    vertex = Simplex(Effort()).solve(program)
    assert vertex.x.tolist() == [0, 1] and vertex.basic.tolist() == [False, False, True]


@pytest.mark.parametrize("unit", [1e-9, 1e-12, 1e10])
def test_the_search_finds_the_optimum_of_a_model_in_any_units(unit, tmp_path):
    model, each = pyo.ConcreteModel(), range(3)
    model.built = pyo.Var(each, domain=pyo.Binary)
    model.heat = pyo.Var(each, bounds=(0, 20 / unit))
    heat = [unit * model.heat[i] for i in each]
    model.on = pyo.Constraint(each, rule=lambda _, i: heat[i] <= (10 + i) * model.built[i])
    model.demand = pyo.Constraint(expr=sum(heat) >= 15)
    model.cost = pyo.Objective(expr=sum(5 * model.built[i] + (1 + i) * heat[i] for i in each))
    _, verdict = searched(models.read(model, tmp_path), work=0.3e6)
    assert verdict.feasible and verdict.objective == pytest.approx(30, rel=1e-6)


def test_an_option_that_highs_rejects_is_named():
    with pytest.warns(UserWarning, match="rejects the option no_such_option"):
        highs._solver(no_such_option=True)
