"""Whether an algorithm owes its results to an optimum at the origin."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpso_jax import suites
from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.problem.variables import Real
from gpso_jax.report.statistics import check_alpha, holm, rank_sum
from gpso_jax.study.sweep import sweep
from gpso_jax.table import Table


def origin_bias(
    algorithms: Any,
    *,
    key: Any,
    functions: Sequence[str] = ("f1", "f3", "f5"),
    dimensions: int = 100,
    runs: int = 30,
    population: int = 40,
    iterations: int = 100,
    alpha: float = 0.01,
) -> Table:
    """Run algorithms on centred and on shifted functions, and flag those that lose by the shift.

    The box moves with the function, so the two are the same problem in other coordinates, and an
    algorithm to which 0 is a point like any other does equally well on both. `centred` and
    `shifted` are median errors. `biased` means that the shifted runs are worse in a rank-sum test,
    with Holm's correction over each algorithm's rows. Floats are denser near 0, so an error
    smaller than that of a miss by 100 rounding units of the range is raised to it.

    Args:
        algorithms: One or several, as for `sweep`.
        key: A JAX key or an integer seed.
        functions: Names from `suites.FUNCTIONS`, except "f7", whose optimum is far from the origin.
        dimensions: Of each function. A bias shows more clearly in many.
        runs: On each version of each function; at least 10.
        population: The number of particles.
        iterations: Of each run.
        alpha: The chance of flagging an algorithm that has no bias.
    """
    check_alpha(alpha)
    count_of("runs", runs, least=10)
    names = [functions] if isinstance(functions, str) else list(functions)
    if not names or "f7" in names:
        raise ValueError(f"functions must name some with an optimum near the origin, not {names}.")
    pairs = [_pair(name, dimensions) for name in names]
    problems = [problem for pair in pairs for problem in pair]
    found = sweep(
        problems, algorithms, key=key, runs=runs, population=population, iterations=iterations
    )
    errors = np.where(found.feasible, np.asarray(found.fun, float), np.inf)
    floors = np.array([_resolution(name, pair[0]) for name, pair in zip(names, pairs, strict=True)])
    errors = np.maximum(errors.reshape(len(names), 2, -1, runs), floors[:, None, None, None])
    rows = []
    for a, label in enumerate(found.algorithms):
        outcomes = [rank_sum(*pair) for pair in errors[:, :, a]]
        for f, p_holm in enumerate(holm([outcome.p for outcome in outcomes])):
            centred, shifted = map(float, np.median(errors[f, :, a], axis=1))
            rows.append(
                {
                    "algorithm": label,
                    "function": names[f],
                    "centred": centred,
                    "shifted": shifted,
                    "ratio": shifted / centred,
                    "p_holm": p_holm,
                    "biased": outcomes[f].lower and p_holm is not None and p_holm <= alpha,
                }
            )
    return Table(rows, digits=3)


def _pair(name: str, dimensions: int) -> list[Problem]:
    """A function as it is, and moved with its box. They differ only in data, and share code."""
    base = suites.function(name, dimensions, shifted=True)
    low, high, (shift,) = base.space.low, base.space.high, base.args
    return [Problem(base.fun, Real(low + s, high + s), args=(s,)) for s in (0 * shift, shift)]


def _resolution(name: str, centred: Problem) -> float:
    """The error of a point that only rounding keeps from the optimum."""
    miss = 100 * np.finfo(centred.dtype).eps * (centred.space.high - centred.space.low)
    value = float(centred.evaluate(miss + (name == "f2")).value)
    return max(value, float(np.finfo(centred.dtype).tiny))
