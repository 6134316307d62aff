"""Tightening, elimination, and the boxes for what stays unbounded."""

import random

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algebraic.nl.graph import Graph
from gpso_jax.algebraic.nl.reader import read_model
from gpso_jax.algebraic.nl.tighten import tighten
from tests.algebraic.nl.nl_files import INF, nl

FREE = (-INF, INF)


def tightened(path):
    model = read_model(path)
    return list(zip(*(side.tolist() for side in tighten(model, Graph(model))), strict=True))


@pytest.mark.parametrize(
    ("bounds", "rows", "wanted"),
    [
        ([(0, INF), (0, 1)], [("n0", {0: 1, 1: -30}, -INF, 0)], (0, 30)),
        ([FREE, (0.1, 0.2)], [("n0", {0: 1, 1: 3}, 0.6, 0.6)], (0, 0.3)),
        ([FREE, FREE], [("o0 o5 v0 n2 o2 v1 v1", {}, -INF, 9)], (-3, 3)),
        ([(0, INF)], [("o5 v0 n2", {}, 2, 3)], (1.41421, 1.73206)),
        ([FREE], [("o43 v0", {}, -INF, 0)], (0, 1)),
        ([FREE, (2, 4)], [("o2 v0 v1", {}, 1, 8)], (0.25, 4)),
        ([FREE, (-1, 1)], [("o2 v0 v1", {}, 0, 8)], FREE),
        ([FREE], [("n0", {0: 4}, 1, 1)], (0.25, 0.25)),
        ([FREE, FREE], [("n0", {0: 1, 1: -1}, 0, 0), ("o15 v1", {}, -INF, 5)], (-5, 5)),
        ([(-5, 5)], [("o35 o29 v0 n0 o43 v0 n0", {}, -INF, 9)], (-5, 5)),
        ([(-5, 5)], [("o35 o23 o43 v0 n0 n1 v0", {}, -INF, 9)], (0, 5)),
        ([FREE], [("o80 v0 n2", {}, -4, 9)], (-2, 3)),
        ([FREE, FREE], [("o79 v1", {0: -2}, 0, 0)], (0, 0.5)),
        ([(-5, 5)], [("o43 v0", {}, -INF, INF)], (-5, 5)),
        ([(0, 9)], [("n0", {0: 1}, 5, INF), ("n0", {0: 1}, -INF, 4)], (0, 9)),
        ([(0, 1e19), (0, 5)], [("n0", {0: 1, 1: 1}, 7, INF)], (2, 1e19)),
    ],
)
def test_bounds_worked_out_on_paper(write, bounds, rows, wanted):
    assert tightened(write(nl(bounds, rows=rows)))[0] == wanted


def test_integers_round_inward(write):
    rows = [("n0", {0: 0.1}, 0.15, 0.7)]
    assert tightened(write(nl([FREE], rows=rows, discrete="0 0 1 0 0"))) == [(2, 7)]


def test_a_pinned_variable_keeps_room_to_move(write):
    [(low, high)] = tightened(write(nl([FREE], rows=[("n0", {0: 3}, 1, 1)])))
    assert 0.33 < low < 1 / 3 - 1e-4 and 1 / 3 + 1e-4 < high < 0.34


FORMS = [f"o{code} . ." for code in (0, 0, 1, 2, 2, 3, 5, 6, 22, 48, 55, 80)]
FORMS += [f"o{code} ." for code in (13, 14, 15, 16, 39, 41, 42, 43, 44, 45, 49, 51, 52, 53, 79)]
FORMS += ["o80 . n2", "o80 . n0.5", "o20 . .", "o57 . n1", "o37 .", "o47 ."]
FORMS += [f"o5 . n{power}" for power in (2, 3, 4, -1, -2, 0, 1.5, -0.7)]
FORMS += ["o11 2 . .", "o12 2 . .", "o35 o22 . . . .", "o54 3 . . ."]


def random_expression(rng, depth):
    if not depth:
        return rng.choice(["v0", "v1", "v2", "v0", "v1", "v2", "n2", "n-0.3"])
    words = rng.choice(FORMS).split()
    return " ".join(random_expression(rng, rng.randrange(depth)) if w == "." else w for w in words)


def test_no_feasible_point_is_cut_off(write):
    rng, narrowed = random.Random(0), 0
    for _ in range(800):
        point = [rng.choice([0, 1, -2, rng.uniform(-3, 3), rng.uniform(0, 300)]) for _ in range(3)]

        def around(value):
            return value - rng.choice([0, 0.5, 4, INF]), value + rng.choice([0, 0.5, 4, INF])

        bounds, rows = [around(value) for value in point], []
        for _ in range(3):
            words = random_expression(rng, 3)
            value = read_model(write(nl(bounds, words))).check(point).objective
            if abs(value) < 1e9:
                rows.append((words, {}, *around(value)))
        found = tightened(write(nl(bounds, rows=rows)))
        narrowed += found != bounds
        for (low, high), (floor, ceiling), value in zip(found, bounds, point, strict=True):
            assert floor <= low <= high <= ceiling
            assert low - 1e-9 <= value <= high + 1e-9, (bounds, rows, point)
    assert narrowed > 300


def test_defined_variables_are_computed_and_their_bounds_kept(write):
    # z is the objective, with 2z = y² + x; and y = 1/x - 3 must be at least -4.
    rows = [("o5 v1 n2", {0: 1, 2: -2}, 0, 0), ("o3 n1 v0", {1: -1}, 3, 3)]
    path = write(nl([(-1, 1), (-4, INF), FREE], rows=rows, gradient={2: 1}))
    problem = gpso.read_nl(path)
    assert (problem.space.size, problem.eq_names, problem.ineq_names) == (1, (), ("x1",))
    assert problem.assumptions == ()
    points = jax.jit(problem.space.decode)(np.array([[0.5], [-0.5]]))
    assert points.tolist() == [[0.5, -1, 0.75], [-0.5, -5, 12.25]]
    value, ineq, _ = problem.fun(points, *problem.args)
    assert (value.tolist(), ineq.tolist()) == ([0.75, 12.25], [[-3], [1]])


def test_a_computed_variable_that_nothing_uses_must_still_be_defined(write):
    rows = [("o43 o2 v0 v1", {2: -1}, 0, 0)]
    problem = gpso.read_nl(write(nl([(-1, 1), (-1, 1), FREE], rows=rows, gradient={0: 1})))
    points = problem.space.decode(np.array([[-1.0, -1], [-1, 1]]))
    np.testing.assert_array_equal(problem.fun(points, *problem.args).value, [-1, np.nan])


def test_equalities_that_define_each_other_stay_consistent(write):
    rows = [("o5 v1 n3", {0: 1}, 0, 0), ("o41 v2", {1: 1, 3: 1}, 1, 1), ("o2 v0 v3", {2: 1}, 2, 2)]
    path = write(nl([FREE] * 4, rows=rows))
    problem, model = gpso.read_nl(path), read_model(path)
    assert 1 <= len(problem.eq_names) == problem.space.size - 1 < 3
    point = problem.space.decode(np.full((1, problem.space.size), 0.7))[0]
    kept = dict(zip(problem.eq_names, np.abs(problem.evaluate(point).eq), strict=True))
    wanted = [kept.get(name, 0) for name in model.row_names]
    np.testing.assert_allclose(model.check(point).rows, wanted, atol=1e-14)


def test_what_stays_unbounded_is_searched_around_its_start_and_reported(write, precision):
    problem = gpso.read_nl(write(nl([FREE, (3, INF), (2, 2)], "o2 v0 v1", start={0: 500})))
    low, high = problem.space.start_box
    assert problem.space.size == 2
    assert low[0] < 500 < high[0] < 1e4 and low[1] == 3 < high[1] < 100
    assert (problem.space.low.tolist(), problem.space.high.tolist()) == ([-1e9, 3], [1e9, 1e9])
    assert [sentence.split(":")[0] for sentence in problem.assumptions] == [
        "x0 is unbounded",
        "x1 is unbounded",
    ]
