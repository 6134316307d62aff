"""The search by structure alone, which needs no compilation."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from gpso_jax.structure.local import Manner
from gpso_jax.structure.rounds import Rounds
from tests.structure import models


def searched(problem, seed=0, work=20e6, evaluations=math.inf):
    """The outcome of one round, and its best point as the file's expressions judge it."""
    rounds = Rounds.of(problem.algebra, [seed])
    rounds.start([], work, evaluations, math.inf)
    outcome = rounds.read()
    rounds.stop()
    return outcome, problem.algebra.model.check(outcome.points[0])


@pytest.mark.parametrize("count", [6, 14])
def test_outer_approximation_closes_on_the_optimum_of_a_superstructure(tmp_path, count):
    outcome, verdict = searched(models.read(models.units(count), tmp_path))
    assert outcome.closed and verdict.feasible
    assert verdict.objective == pytest.approx(models.units_optimum(count), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("make", "best"), [(models.pooling, 400), (models.misleading, -8)])
def test_neither_a_trap_nor_a_cut_hides_the_optimum(tmp_path, make, best, seed):
    _, verdict = searched(models.read(make(), tmp_path), seed, work=0.3e6)
    assert verdict.feasible and verdict.objective == pytest.approx(best, abs=1e-5)


def test_a_sparse_model_takes_few_evaluations_whatever_its_size(tmp_path):
    targets, pairs = np.arange(35) % 7 / 7, np.eye(35)[:-1] + np.eye(35, k=1)[:-1]
    reference = optimize.minimize(
        lambda x: ((x - targets) ** 2).sum(),
        np.ones(35),
        constraints=optimize.LinearConstraint(pairs, 1),
        tol=1e-12,
    )
    _, small = searched(models.read(models.chain(35), tmp_path))
    outcome, large = searched(models.read(models.chain(35 + 7 * 200), tmp_path))
    assert small.objective == pytest.approx(reference.fun, rel=1e-7)
    assert large.feasible and large.objective == pytest.approx(reference.fun + 200 * 20 / 49)
    assert outcome.closed and outcome.evaluations < 400


def test_the_local_search_follows_a_curved_valley_to_full_accuracy(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(-5, 5))
    terms = (100 * (m.x[i + 1] - m.x[i] ** 2) ** 2 + (1 - m.x[i]) ** 2 for i in range(5))
    m.cost = pyo.Objective(expr=sum(terms))
    explorer = Rounds.of(models.read(m, tmp_path).algebra, [0]).explorer
    with np.errstate(all="ignore"):
        point = explorer.descend(explorer.whole, np.zeros(6), Manner(iterations=100))
    assert point.columns[:6] == pytest.approx(np.ones(6), abs=1e-5)


def test_it_repeats_and_keeps_a_limit_on_evaluations(tmp_path):
    problem = models.read(models.pooling(), tmp_path)
    first, second = (searched(problem, evaluations=300)[0] for _ in range(2))
    assert 280 < first.evaluations == second.evaluations <= 300
    np.testing.assert_array_equal(first.points, second.points)


def test_a_model_without_a_feasible_point_gives_its_closest(tmp_path):
    m = models.units(3)
    m.small = pyo.Constraint(expr=sum(m.feed[i] ** 2 for i in range(3)) <= 1)
    outcome, verdict = searched(models.read(m, tmp_path), work=0.5e6)
    assert not outcome.closed and 1e-3 < verdict.violation < np.inf
