"""Undefined values and decimal edges, in each of the three ways that a model is evaluated."""

import math
from decimal import ROUND_DOWN, Decimal

import numpy as np
import pytest

from gpso_jax.algebraic.nl.build import to_problem
from gpso_jax.algebraic.nl.graph import Graph
from gpso_jax.algebraic.nl.operators import CODES, COUNTED, apply
from gpso_jax.algebraic.nl.reader import read_model
from tests.algebraic.nl.nl_files import INF, nl


def compiled(write, expressions, points):
    rows = [(words, {}, -INF, 0) for words in expressions]
    problem = to_problem(read_model(write(nl([(-INF, INF)] * len(points[0]), rows=rows))))
    return np.asarray(problem.fun(np.array(points), *problem.args).ineq)


def checked(write, words, x):
    return read_model(write(nl([(-INF, INF)], words))).check([x]).objective


def folded(write, words, x):
    graph = Graph(read_model(write(nl([(0, 1)], words.replace("v0", f"n{x}")))))
    assert graph.nodes[graph.objective].is_number
    return graph.nodes[graph.objective].constant


def with_an_undefined_operand():
    """Every operator with log(x) in each place that it always evaluates, beside 0 and beside 1."""
    for code, (name, arity) in CODES.items():
        head, count = (f"o{code} 2", 2) if arity == COUNTED else (f"o{code}", arity)
        for place in range(1 if name == "if" else count):
            for other in ("n0", "n1"):
                yield " ".join([head, *("o43 v0" if i == place else other for i in range(count))])


POLES = ["o55 n1 o0 v0 n1", "o47 v0", "o80 o0 v0 n1 n-1", "o4 n1 o0 v0 n1"]
AT_MINUS_ONE = {
    **dict.fromkeys(with_an_undefined_operand(), math.nan),
    **{f"o22 {pole} n0": math.nan for pole in POLES},
    "o35 o23 o43 v0 n0 o0 v0 n10 v0": math.nan,
    "o35 o29 v0 n0 o43 v0 n7": 7,
    "o35 o22 v0 n0 n7 o43 v0": 7,
    "o35 o22 v0 n0 o43 v0 n7": math.nan,
    "o35 o29 v0 n0 o22 o43 v0 n1 n0": 0,
    "o72 o29 v0 n0 o22 o43 v0 n1 n1": 1,
    "o22 v0 ninf": 1,
}


def test_what_is_undefined_stays_so_unless_its_branch_is_not_taken(write):
    [values] = compiled(write, AT_MINUS_ONE, [[-1.0]])
    for (words, wanted), value in zip(AT_MINUS_ONE.items(), values, strict=True):
        found = value, checked(write, words, -1.0), folded(write, words, -1.0)
        np.testing.assert_array_equal(found, [wanted] * 3, words)


@pytest.mark.parametrize(
    ("words", "x", "wanted"),
    [
        ("o58 v0 n2", 0.29, 0.29),
        ("o58 v0 n2", -1.15, -1.15),
        ("o58 v0 n0", -2.7, -2),
        ("o57 v0 n1", 0.15, 0.1),
        ("o57 v0 n1.9", 0.45, 0.5),
        ("o57 v0 n2", 2.675, 2.67),
        ("o57 v0 n-2", 250.0, 200),
        ("o57 v0 n400", 0.15, 0.15),
        ("o57 v0 n-400", 0.15, 0),
        ("o57 v0 n10", 1e300, 1e300),
        ("o56 v0 n1", 0.15, 0.1),
        ("o56 v0 n0", 0.15, 0.15),
        ("o56 v0 n3", 0.0, 0),
    ],
)
def test_decimal_edges(write, words, x, wanted):
    assert checked(write, words, x) == folded(write, words, x) == wanted


def test_rounding_agrees_with_decimal_arithmetic(write, precision):
    rng = np.random.default_rng(0)
    places = rng.integers(-3, 6, 1500)
    halves = 5 * rng.integers(-2000, 2000, len(places))
    edges = np.array([f"{h}e{-p - 1}" for h, p in zip(halves, places, strict=True)], precision)
    x = np.concatenate([edges, edges * (1 + np.finfo(precision).eps), edges * precision(0.9999)])
    places = np.tile(places, 3)
    digits = places % 4 + 1
    wanted = [
        (
            round(float(a), p),
            float(Decimal(str(a)).quantize(Decimal(1).scaleb(-p), ROUND_DOWN)),
            float(f"{float(a):.{d}g}"),
        )
        for a, p, d in zip(x, places.tolist(), digits, strict=True)
    ]
    wanted, points = np.array(wanted, precision), np.stack([x, places, digits], 1).astype(precision)
    found = compiled(write, ["o57 v0 v1", "o58 v0 v1", "o56 v0 v2"], points)
    np.testing.assert_array_equal(found, wanted)
    with np.errstate(all="ignore"):
        for column, (name, second) in enumerate([("round", 1), ("trunc", 1), ("precision", 2)]):
            np.testing.assert_array_equal(apply(np, name, x, points[:, second]), wanted[:, column])
