import jax
import numpy as np
import pytest

from gpso_jax import suites
from gpso_jax.suites.trigonometry import sine, versine

PRINTED = {
    "f1": (100, lambda x: np.sum(x**2)),
    "f2": (100, lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)),
    "f3": (10, lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10)),
    "f4": (600, lambda x: x @ x / 4000 - np.cos(x / np.arange(1, len(x) + 1) ** 0.5).prod() + 1),
    "f5": (
        32,
        lambda x: (
            (20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))))
            - np.exp(np.mean(np.cos(2 * np.pi * x)))
        ),
    ),
    "f6": (100, lambda x: abs(x).sum() + abs(x).prod()),
    "f6-sum": (100, lambda x: abs(x).sum()),
    "f7": (500, lambda x: 418.9829 * len(x) - np.sum(x * np.sin(np.sqrt(abs(x))))),
    "f8": (100, lambda x: sum(x[: i + 1].sum() ** 2 for i in range(len(x)))),
}


@pytest.mark.parametrize("name", suites.FUNCTIONS)
@pytest.mark.parametrize("shifted", [False, True])
def test_matches_the_printed_formula_and_its_optimum(name, shifted):
    (bound, formula), problem = PRINTED[name], suites.function(name, 7, shifted)
    assert (problem.space.low == -bound).all() and (problem.space.high == bound).all()
    shift = problem.args[0] if shifted else np.zeros(7)
    best = shift + {"f2": 1, "f7": 420.96874636}.get(name, 0)
    assert (abs(best) < bound).all() and (abs(shift) > bound / 20).all() == shifted
    scales = np.array([0, 0.001, 0.01, 1, 1])[:, None]
    points = best + scales * np.random.default_rng(0).uniform(-bound, bound, (5, 7))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values = jax.jit(jax.vmap(problem.evaluate))(points).value
    np.testing.assert_allclose(values, [formula(x - shift) for x in points], 1e-12, 1e-11)
    assert values[0] == pytest.approx(problem.optimum, abs=1e-11)


def test_shifting_f7_uncovers_no_deeper_valley():
    problem = suites.function("f7", 500, shifted=True)
    x = np.arange(-500 - problem.args[0].max(), 500 - problem.args[0].min(), 0.01)
    assert (418.9829 - x * np.sin(np.sqrt(abs(x)))).min() >= problem.optimum / 500


def test_polynomials_are_accurate_to_rounding(precision):
    turns = np.concatenate([np.linspace(-3, 3, 100_001), [1e-9, 1000.25]]).astype(precision)
    angle = 8 * np.arctan(np.longdouble(1)) * (turns - np.round(turns))
    eps = np.finfo(precision).eps
    assert abs(jax.jit(sine)(turns) - np.sin(angle).astype(float)).max() <= 3 * eps
    expected = 2 * np.sin(angle / 2).astype(float) ** 2
    np.testing.assert_allclose(jax.jit(versine)(turns), expected, rtol=6 * eps)


def test_building_again_gives_the_same_program():
    def build():
        return jax.tree.structure(
            [suites.function("f8", 3, True), suites.example("3"), suites.cec2020("RC14")]
        )

    assert build() == build()


def test_bad_requests():
    for build in (suites.function, suites.example, suites.cec2020):
        with pytest.raises(ValueError, match="only"):
            build("f9")
    with pytest.raises(ValueError, match="at least 2"):
        suites.function("f2", 1)
    with pytest.raises(ValueError, match="1 and 3"):
        suites.published(2)
