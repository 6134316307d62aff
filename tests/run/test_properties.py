"""What holds for any space, any constraints and any combination of features."""

import collections
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import gpso_jax as gpso
from tests.cases import ALGORITHMS, assert_best_of, assert_in_space, evaluated, recorded


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def ordered(numbers):
    return st.tuples(numbers, numbers).map(sorted)


# Short numbers times powers of two, which both precisions hold exactly.
scaled = st.builds(lambda m, e: m * 2.0**e, st.integers(-999, 999), st.integers(-40, 40))
reals = ordered(scaled).map(lambda ends: gpso.Real(*ends))
logs = ordered(scaled.map(abs).filter(bool)).map(lambda ends: gpso.Real(*ends, log=True))
integers = ordered(st.integers(-(2**24), 2**24) | st.integers(-3, 3)).map(
    lambda ends: gpso.Integer(*ends)
)
choices = st.lists(scaled, min_size=3, max_size=3).map(gpso.Choice)
seeds = st.integers(0, 2**32 - 1)


def landscape(v, scale, weights, hole):
    """A wavy objective with a region of NaN, under two inequalities and an equality."""
    x = jnp.stack([leaf.astype(float) for leaf in v.values()], 1) / scale
    rows = x @ weights[1:] + weights[0]
    value = jnp.where(rows[:, 4] > hole, jnp.nan, jnp.sin(3 * rows[:, 0]) + rows[:, 0] ** 2)
    return recorded(v, value, rows[:, 1:3] ** 3, rows[:, 3])


def check(space, seed, algorithm):
    space = dict(sorted(space.items()))  # Each order of the keys would compile anew.
    generator = np.random.default_rng(seed)
    ends = [getattr(v, "values", None) or (v.low, v.high) for _, v in sorted(space.items())]
    scale = np.array([max(map(abs, pair)) or 1.0 for pair in ends], float)
    # Rows of zeros make constraints that always hold, and so problems with feasible points.
    weights = generator.normal(size=(len(space) + 1, 5)) * (generator.random(5) < 0.6)
    args = (scale, weights, generator.normal(1))
    problem = gpso.Problem(landscape, space, args=args, vectorized=True)
    evaluated()
    result = gpso.solve(problem, algorithm, key=seed, iterations=int(generator.integers(40)))
    points, answer = evaluated()
    assert_in_space(space, points)
    assert_best_of(result, points, answer)
    assert (result.history[1:] <= result.history[:-1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
@seeded(40)
@given(
    st.fixed_dictionaries({"a": reals, "b": reals, "c": logs, "d": integers, "e": choices}), seeds
)
def test_any_bounds_and_constraints(precision, algorithm, space, seed):
    check(space, seed, algorithm)


@pytest.mark.slow
@seeded(5)
@given(
    st.dictionaries(st.sampled_from("abcdef"), reals | logs | integers | choices, min_size=1),
    seeds,
    st.sampled_from([gpso.SHADE(), gpso.BBPSOGJ(), gpso.PSOT7()]),
)
def test_any_mix_of_variables(float32, space, seed, algorithm):
    check(space, seed, algorithm)


SPACE = {"a": gpso.Real(-2, 2), "n": gpso.Integer(0, 4), "metal": gpso.Choice(["tin", "steel"])}
STARTS = [{"a": 0.5, "n": 2, "metal": "tin"}, {"a": -0.25, "n": 1, "metal": "steel"}]
FEATURES = {
    "key": st.integers(0, 999),
    "budget": st.integers(30, 70),
    "batches": st.sampled_from([None, None, "columns", "rows"]),
    "batch_size": st.sampled_from([None, 2, 3]),
    "place": st.sampled_from(["serial", "executor", "workers"]),
    "fails": st.booleans(),
    "retries": st.sampled_from([0, 0, 2]),
    "interrupted_at": st.none() | st.integers(1, 15),
    "known": st.booleans(),
    "x0": st.booleans(),
}


def plainly(a, n, metal):
    """Two objectives and two inequalities, so that a batch of two points has square answers."""
    return [(a - 1) ** 2 + n + len(metal), (a + 1) ** 2 - n], [a - n, n - 3.5]


def guard(point):
    return point["a"] + point["n"] - 4.5


class Simulator:
    """Records its calls, reuses one array for every `info`, and may fail or be interrupted."""

    def __init__(self, objectives, constrained, features):
        self.objectives, self.constrained, self.features = objectives, constrained, features
        self.calls, self.failed, self.local = [], [], threading.local()
        self.interrupted_at = features["interrupted_at"] or np.inf

    def row(self, point):
        """The columns that a log must have for a point."""
        values, ineq = plainly(*point)
        ineq = [*ineq, guard(dict(zip(SPACE, point, strict=True)))] if self.constrained else []
        names = ["f1", "f2"] if self.objectives == 2 else ["fun"]
        row = dict(zip([*SPACE, *names], [*point, *values], strict=False))
        return row | {f"ineq[{index}]": value for index, value in enumerate(ineq)}

    def interrupt(self, result=None):
        if len(self.calls) >= self.interrupted_at:
            self.interrupted_at = np.inf
            raise KeyboardInterrupt if result is None else InterruptedError

    def __call__(self, given):
        if self.features["place"] == "serial":
            self.interrupt()
        batches = self.features["batches"]
        points = list(zip(*(np.atleast_1d(given[name]).tolist() for name in SPACE), strict=True))
        is_repeat = points[0] in self.calls
        self.calls += points
        a = points[0][0]
        if self.features["fails"] and (a < -1.5 or (int(a * 1e4) % 5 == 1 and not is_repeat)):
            self.failed += points
            raise ArithmeticError("no convergence")
        values, ineq = np.moveaxis([plainly(*point) for point in points], 1, 0)
        state = vars(self.local).setdefault("state", np.zeros(100))
        state[: len(points)] = given["a"]
        form = {None: lambda rows: rows[0], "rows": list, "columns": lambda rows: list(rows.T)}
        values = form[batches](values if self.objectives == 2 else values[:, 0])
        ineq = form[batches](ineq) if self.constrained else ()
        return gpso.Evaluation(values, ineq, info={"a": state[: len(points)]})


def run_with(simulator, features, **options):
    """The result, and the points that were known beforehand."""
    known = [(0.75, 1, "tin"), (-1.0, 3, "steel")] * features["known"]
    options |= {"host": True, "key": features["key"], "max_evaluations": features["budget"]}
    options |= {"retries": features["retries"], "known": list(map(simulator.row, known)) or None}
    options["on_error"] = "skip" if features["fails"] else "raise"
    if features["x0"]:
        options["x0"] = STARTS
    if features["batches"]:
        options |= {"vectorized": True, "batch_size": features["batch_size"]}
    if simulator.constrained:
        options["constraints"] = NonlinearConstraint(guard, -np.inf, 0, keep_feasible=True)
    search = gpso.pareto if simulator.objectives == 2 else gpso.minimize
    with ThreadPoolExecutor(3) as pool, tempfile.TemporaryDirectory() as folder:
        if features["place"] != "serial":
            options |= {"executor": pool, "workers": 3 if features["place"] == "workers" else None}
        if features["interrupted_at"]:
            options["checkpoint"] = f"{folder}/run.npz"
            try:
                search(simulator, SPACE, callback=simulator.interrupt, **options)
            except (gpso.Interrupted, InterruptedError) as error:
                assert error.result.nfev == len(simulator.calls)
            simulator.interrupted_at = np.inf
        return search(simulator, SPACE, **options), known


def check_features(features, objectives=1, constrained=True, **options):
    simulator = Simulator(objectives, constrained, features)
    result, known = run_with(simulator, features, **options)
    calls, log = collections.Counter(simulator.calls), list(result.log)
    assert result.nfev == len(log) == calls.total() <= features["budget"]
    assert result.failures == len(simulator.failed) and not calls.keys() & known
    assert collections.Counter(tuple(row[name] for name in SPACE) for row in log) == calls
    # Only a failure, or a square answer that is asked again for one point, repeats a point.
    answered = calls - collections.Counter(simulator.failed)
    assert answered.total() <= len(answered) + 2 * bool(features["batches"])
    if features["x0"]:
        assert {tuple(start.values()) for start in STARTS} <= calls.keys()
    for row in log:
        expected = simulator.row(tuple(row[name] for name in SPACE))
        assert expected.get("ineq[2]", 0) <= 0
        if row["failure"] is None:
            assert {name: row[name] for name in expected} == expected
            limits = [value for name, value in expected.items() if name.startswith("ineq")]
            assert row["feasible"] == (max(limits, default=0) <= 1e-6)

    feasible = [p for p in [*answered, *known] if not constrained or max(plainly(*p)[1]) <= 1e-6]
    rivals = np.array([plainly(*point)[0][:objectives] for point in feasible])
    points = zip(*(np.atleast_1d(result.x[name]).tolist() for name in SPACE), strict=True)
    infos = result.info if objectives == 2 else [result.info]
    for index, point in enumerate(points if feasible else ()):
        values = np.reshape(result.fun, (-1, objectives))[index]
        reported = [*point, *values, *np.atleast_2d(result.ineq)[index]]
        assert point in feasible and reported == list(simulator.row(point).values())
        assert not ((rivals <= values).all(1) & (rivals < values).any(1)).any()
        assert point in known or infos[index]["a"] == point[0]


combinations = given(st.fixed_dictionaries(FEATURES))
expected_warnings = pytest.mark.filterwarnings("ignore:(A call failed|The last 10|Each step makes)")


@expected_warnings
@seeded(40)
@combinations
def test_any_features_with_a_population(features):
    check_features(features, algorithm=gpso.DE(), population=5)


@pytest.mark.slow
@expected_warnings
@seeded(20)
@combinations
def test_any_features_in_lanes(features):
    check_features(features, constrained=False, algorithm=gpso.PSO(), population=3, lanes=2)


@pytest.mark.slow
@expected_warnings
@pytest.mark.parametrize(
    "options", [{"objectives": 2, "population": 6}, {}], ids=["front", "recommended"]
)
@seeded(8)
@combinations
def test_any_features_with_the_default_solvers(options, features):
    """The starts and the number of constraints are fixed, since each would compile anew."""
    check_features(features | {"x0": True}, constraint_counts=(3, 0), **options)
