"""The lifted form against the file's own expressions: values, slopes, bounds and relaxations."""

import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algebraic.structure.derivatives import Derivatives
from gpso_jax.algebraic.structure.lifted import Unsuitable
from gpso_jax.algebraic.structure.lifting import lift
from gpso_jax.algebraic.structure.propagation import Box, propagated, with_terms
from gpso_jax.algebraic.structure.relaxation import is_convex, relaxed, sides_needed
from tests.algebraic.nl.nl_files import INF, nl

EXPRESSIONS = {
    "product": "o2 o0 v0 n1 o1 v1 v0",
    "quotient": "o3 v0 o0 v1 n3",
    "pole": "o3 n1 v0",
    "cube": "o5 o0 v0 v1 n3",
    "square": "o5 o1 v0 v1 n2",
    "inverse square": "o5 v0 n-2",
    "root": "o5 o0 v0 n2 n0.6",
    "sqrt": "o39 o0 o5 v0 n2 o5 v1 n2",
    "exponent": "o5 n2 v1",
    "both": "o5 o0 v0 n3 v1",
    "nested": "o2 v0 o44 o3 o16 v1 o0 v0 n3",
    "logs": "o0 o43 o0 v0 n2 o42 o0 v1 n2",
    "waves": "o0 o41 o2 n3 v0 o46 v1",
    "hyperbolic": "o54 3 o37 v0 o40 v1 o45 v0",
    "inverse": "o0 o49 v0 o51 o3 v1 n2",
    "others": "o54 3 o38 o3 v0 n2 o53 o3 v1 n2 o47 o3 v0 n3",
    "areas": "o0 o50 v0 o52 o0 v1 n4",
    "kinks": "o54 4 o15 v0 o11 2 v0 v1 o12 2 v1 n0.3 o6 v0 v1",
    "signed": "o0 o80 v0 n1.5 o79 v1",
}


@pytest.fixture(autouse=True)
def quietly():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def lifted(tmp_path):
    def lifted(*arguments, **options):
        (tmp_path / "model.nl").write_bytes(nl(*arguments, **options))
        model, graph, _ = gpso.read_nl(tmp_path / "model.nl").algebra
        return model, lift(model, graph, model.low, model.high)

    return lifted


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_derivatives_are_those_of_the_expression(lifted, name):
    stated, model = lifted([(-2, 2)] * 2, EXPRESSIONS[name])
    derivatives, steps = Derivatives(model), 1e-5 * np.eye(2)

    def slopes(x):
        found, jacobian = derivatives.at(model.columns(x)), derivatives.jacobian.copy()
        jacobian.data = found.jacobian
        return jacobian.toarray()[0], found

    for x in np.random.default_rng(0).uniform(-1.8, 1.8, (5, 2)):
        assert model.rows.at(model.columns(x))[0] == pytest.approx(stated.check(x).objective)
        rises = [stated.check(x + h).objective - stated.check(x - h).objective for h in steps]
        (gradient, found), hessian = slopes(x), derivatives.hessian.copy()
        assert gradient == pytest.approx(np.divide(rises, 2e-5), rel=1e-5, abs=1e-7)
        hessian.data = derivatives.curvature(found, np.ones(1))
        bends = [(slopes(x + h)[0] - slopes(x - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(hessian.toarray(), bends, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_no_bound_or_plane_cuts_off_a_point(lifted, name):
    _, model = lifted([(-2, 2)] * 2, rows=[(EXPRESSIONS[name], {}, -1e9, 1e9)])
    rng, needed = np.random.default_rng(1), sides_needed(model)
    for _ in range(25):
        low, high = np.sort(rng.choice([*rng.uniform(-2, 2, 4), -2, 0, 2], (2, 2)), axis=0)
        box = with_terms(model, Box(low, high))
        visited = rng.normal(size=(2, len(model.exponents)))
        program = relaxed(model, needed, box, visited, 4)
        for x in [low, high, *rng.uniform(low, high, (8, 2))]:
            if (abs(columns := model.columns(x)) < 1e6).all():
                values, error = program.matrix @ columns, 1e-7 * (1 + abs(columns).max())
                assert (box.low - error <= columns).all() and (columns <= box.high + error).all()
                assert (program.rows.low - error <= values).all()
                assert (values <= program.rows.high + error).all()


def test_a_unit_that_is_not_built_drops_out(lifted):
    # x0 ≤ 10·x2, x1 = 3·x0 and x0 + x3 ≥ 4, with the binary x2.
    rows = [({0: 1, 2: -10}, -INF, 0), ({0: 3, 1: -1}, 0, 0), ({0: 1, 3: 1}, 4, INF)]
    _, model = lifted([(0, INF), (0, INF), (0, 1), (0, 9)], rows=[("n0", *row) for row in rows])
    box = propagated(model, Box(np.zeros(4), np.array([INF, INF, 0, 9])))
    assert np.array(box).tolist() == [[0, 0, 0, 4], [0, 0, 0, 9]]
    assert propagated(model, Box(np.zeros(4), np.array([INF, INF, 0, 3]))) is None


@pytest.mark.parametrize(
    ("objective", "row", "convex"),
    [
        ("o44 v0", ("o43 v1", {}, 0, INF), True),
        ("o44 v0", ("o43 v1", {}, -INF, 0), False),
        ("o16 o5 v0 n2", ("v1", {}, 1, INF), False),
        ("o5 v0 n3", ("v1", {}, 1, INF), False),
        ("o5 v1 n3", ("o5 v0 n2", {}, -INF, 1), True),
        ("v0", ("o5 v0 n2", {}, 1, 1), False),
        ("o2 v0 v1", ("v1", {}, 1, INF), False),
    ],
)
def test_convexity_is_seen_only_where_it_holds(lifted, objective, row, convex):
    _, model = lifted([(-2, 2), (0.5, 4)], objective, [row])
    box = with_terms(model, Box(model.low, model.high))
    assert is_convex(model, sides_needed(model), box) == convex


@pytest.mark.parametrize("words", ["o13 v0", "o35 o29 v0 n0 v0 n1", "o41 " * 50 + "v0"])
def test_jumps_conditions_and_deep_nests_have_no_lifted_form(lifted, words):
    with pytest.raises(Unsuitable):
        lifted([(-1, 1)], words)
