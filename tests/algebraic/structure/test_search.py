"""The search by structure alone, which needs no compilation."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

import gpso_jax as gpso
from gpso_jax.algebraic.structure.local import Manner
from gpso_jax.algebraic.structure.rounds import Rounds
from tests.algebraic.nl.nl_files import INF, nl
from tests.algebraic.structure import models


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


def test_a_kink_does_not_end_the_search_of_a_convex_model(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(-9, 9))
    m.cost = pyo.Objective(
        expr=abs(m.x[0] - 7) + sum(20 * abs(m.x[i + 1] - m.x[i]) for i in range(4))
    )
    assert searched(models.read(m, tmp_path), work=0.2e6)[1].objective < 1e-6


UNARY, BINARY = [15, 16, 37, 38, 39, 41, 43, 44, 51, 77], [0, 1, 2, 3, 5]
BOUNDS = [(0, 1), (-2, 3), (0, INF), (-INF, INF), (1, 1), (-1e8, 1e8), (-4, 0)]


def random_model(rng):
    size = int(rng.integers(1, 5))

    def words(depth):
        if not depth or rng.random() < 0.25:
            return (
                f"v{rng.integers(size)}"
                if rng.random() < 0.75
                else f"n{rng.choice([0, 2, -1, 0.5])}"
            )
        if rng.random() < 0.5:
            return f"o{rng.choice(UNARY)} {words(depth - 1)}"
        return f"o{rng.choice(BINARY)} {words(depth - 1)} {words(depth - 1)}"

    def row():
        linear = {v: rng.normal() for v in range(size) if rng.random() < 0.5}
        return words(rng.integers(3)), linear, *BOUNDS[rng.integers(5)]

    bounds = [BOUNDS[index] for index in rng.integers(len(BOUNDS), size=size)]
    discrete = f"0 0 {rng.integers(size + 1) * (rng.random() < 0.6)} 0 0"
    return nl(bounds, words(3), [row() for _ in range(rng.integers(4))], discrete=discrete)


def test_on_any_model_it_judges_its_points_as_the_file_does(tmp_path, seeds=range(40)):
    judged = 0
    for seed in seeds:
        (tmp_path / "model.nl").write_bytes(random_model(np.random.default_rng(seed)))
        algebra = gpso.read_nl(tmp_path / "model.nl").algebra
        if (rounds := Rounds.of(algebra, [seed])) is None:
            continue
        rounds.start([], 0.08e6, math.inf, math.inf)
        points, best = rounds.read().points, rounds.explorer.best
        rounds.stop()
        if (
            len(points) and abs((verdict := algebra.model.check(points[0])).objective) < 1e6
        ):  # No pole.
            judged += 1
            assert verdict.variables.max() == 0, seed
            assert verdict.objective == pytest.approx(best.cost, rel=1e-5, abs=1e-6), seed
    assert judged > len(seeds) / 2
