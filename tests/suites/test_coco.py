"""The port of bbob against COCO's own C code, on COCO's instance."""

import sys

import jax
import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.suites import coco

SIZE, INSTANCE, GALLAGHER = 5, 2, (21, 22)


@pytest.fixture
def port():
    pytest.importorskip("bbobax")


def uniform(count, seed):
    """COCO's generator: Park and Miller's, shuffled through a table of 32."""
    stream = (seed * pow(16807, k, 2**31 - 1) % (2**31 - 1) for k in range(1, count + 41))
    table = [next(stream) for _ in range(40)][:7:-1]
    drawn = [table[0]]
    for fresh in stream:
        slot = drawn[-1] // 67108865
        drawn.append(table[slot])
        table[slot] = fresh
    return np.array(drawn[1:]) / (2**31 - 1)


def normal(count, seed):
    radius, angle = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def rotation(seed):
    q, r = np.linalg.qr(normal(SIZE**2, seed).reshape(SIZE, SIZE).T)
    return q * np.sign(np.diag(r))


def cocos_instance(number):
    """The optimal point and the two rotations, the one that is applied first as `r`."""
    seed = {4: 3, 18: 17}.get(number, number) + 10_000 * INSTANCE
    r, q = rotation(seed + 1_000_000), rotation(seed)
    if number in (6, 7, 9, 13, 19, 23, 24):
        r, q = q, r
    x = 8 * np.floor(1e4 * uniform(SIZE, seed + 1_000_000 * (number == 12))) / 1e4 - 4
    x[x == 0] = -1e-5
    special = {
        4: np.where(np.arange(SIZE) % 2, x, abs(x)),
        5: 5 * np.sign(x),
        8: 0.75 * x,
        9: r.sum(0) / 2,
        19: r.sum(0) / 2,
        20: np.sign(x) * 4.2096874633 / 2,
        24: np.sign(normal(SIZE, seed)) * 1.25,
    }
    return {"x_opt": special.get(number, x), "r": r, "q": q}


def values(problem, instance, points):
    return np.asarray(jax.jit(jax.vmap(problem.fun, (0, None)))(points, instance))


@pytest.mark.slow
@pytest.mark.parametrize("number", [n for n in gpso.suites.BBOB if n not in GALLAGHER])
def test_values_are_cocos_on_cocos_instance(port, number):
    original = pytest.importorskip("cocoex").BareProblem("bbob", number, SIZE, INSTANCE)
    problem, given = gpso.suites.bbob(number, SIZE), cocos_instance(number)
    spread = np.random.default_rng(0).uniform(-5, 5, (20, SIZE))
    points = np.vstack([spread, (given["x_opt"] + spread / 1000).clip(-5, 5)])
    expected = np.array([original(x) for x in points]) - original.best_value()
    found = values(problem, problem.args[0].replace(**given), points)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("number", GALLAGHER)
def test_gallaghers_peaks_give_values_like_cocos(port, number):
    """The port draws the peaks itself, so only the distribution of values can be compared."""
    cocoex, instances = pytest.importorskip("cocoex"), range(1, 31)
    points = np.random.default_rng(0).uniform(-5, 5, (200, SIZE))
    originals = [cocoex.BareProblem("bbob", number, SIZE, i) for i in instances]
    expected = [[f(x) - f.best_value() for x in points] for f in originals]
    problems = [gpso.suites.bbob(number, SIZE, i) for i in instances]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(p.args[0] for p in problems))
    found = jax.jit(jax.vmap(jax.vmap(problems[0].fun, (0, None)), (None, 0)))(points, stacked)
    shares = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(found, shares), np.quantile(expected, shares), rtol=0.15)


@pytest.mark.slow
def test_a_sweep_finds_each_instances_own_optimum(port):
    problems = [gpso.suites.bbob(10, 3, instance) for instance in (1, 2)]
    runs = gpso.sweep(problems, [gpso.SHADE()], key=0, runs=2, iterations=300)
    assert runs.problems == ("bbob-f10-i1", "bbob-f10-i2")
    optima = [problem.args[0].x_opt for problem in problems]
    assert abs(optima[0] - optima[1]).max() > 0.1
    for found, optimum in zip(runs.x, optima, strict=True):
        np.testing.assert_allclose(found[0], [optimum, optimum], atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [((25,), "1 to 24"), (("f1",), "number"), ((1, 1), "dimensions"), ((1, 2, 0), "instance")],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        gpso.suites.bbob(*arguments)


def test_a_missing_port_is_named(monkeypatch):
    coco._ported.cache_clear()
    monkeypatch.setitem(sys.modules, "bbobax", None)
    with pytest.raises(ModuleNotFoundError, match="pip install bbobax"):
        gpso.suites.bbob(1)
