"""Significance tests between the algorithms of a sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpso_jax.report.selection import index_of, on_host, sign_of
from gpso_jax.study.sweep_result import Sweep
from gpso_jax.table import Table


def compare(
    sweep: Sweep,
    baseline: str | int = 0,
    *,
    test: str = "ranksum",
    alpha: float = 0.05,
    atol: float = 0.0,
) -> Table:
    """Test each algorithm against `baseline` on each problem, two-sided.

    `verdict` says whether the algorithm is "better" or "worse" than the baseline, after Holm's
    correction over all rows. Values that differ only by rounding are ties.

    Args:
        sweep: With at least two algorithms and two runs.
        baseline: An algorithm's label or index.
        test: "ranksum" (Mann-Whitney) ranks infeasible runs last, by their violation. "welch"
            compares means, so a pair with an infeasible run is "not tested".
        alpha: The chance of any false verdict in the table.
        atol: Values this close to a known optimum are ties too.
    """
    sweep = on_host(sweep)
    if test not in ("ranksum", "welch"):
        raise ValueError(f'test must be "ranksum" or "welch", not {test!r}.')
    check_alpha(alpha)
    if min(sweep.fun.shape[1:]) < 2:
        raise ValueError("A comparison needs at least two algorithms and two runs.")
    base = index_of("baseline", sweep.algorithms, baseline)
    names, outcomes = [], []
    for p, problem in enumerate(sweep.problems):
        costs = _costs(sweep, p, atol)
        samples = costs if test == "welch" else _standings(costs, _violations(sweep, p))
        for a, label in enumerate(sweep.algorithms):
            if a != base:
                names.append((problem, label))
                outcomes.append((welch if test == "welch" else rank_sum)(samples[a], samples[base]))
    adjusted = holm([outcome.p for outcome in outcomes])
    return Table(
        (
            {
                "problem": problem,
                "algorithm": label,
                "baseline": sweep.algorithms[base],
                "t" if test == "welch" else "U": outcome.statistic,
                "p": outcome.p,
                "p_holm": p_holm,
                "verdict": _verdict(outcome.lower, p_holm, alpha),
            }
            for (problem, label), outcome, p_holm in zip(names, outcomes, adjusted, strict=True)
        ),
        digits=4,
    )


class Friedman(NamedTuple):
    """Each algorithm's mean rank, 1 being best, and the test of whether any differ."""

    ranks: Table
    statistic: float
    p: float

    def __repr__(self) -> str:
        return f"{self.ranks}\nFriedman statistic {self.statistic:.4g}, p = {self.p:.4g}"


def friedman(sweep: Sweep, *, atol: float = 0.0) -> Friedman:
    """Rank the algorithms on each problem, and test their mean ranks, corrected for ties.

    More feasible runs rank first, then the better mean of those runs, or without any the smaller
    mean violation. The p-value is the χ² approximation, which is rough below about ten problems.
    `atol` is as in `compare`.
    """
    from scipy import stats

    sweep = on_host(sweep)
    problems, algorithms = sweep.fun.shape[:2]
    if min(problems, algorithms) < 2:
        raise ValueError("The Friedman test needs at least two problems and two algorithms.")
    ranks = np.empty((problems, algorithms))
    for p in range(problems):
        costs, feasible = _costs(sweep, p, atol), sweep.feasible[p]
        count = feasible.sum(1, keepdims=True)
        means = (np.where(feasible, costs, 0) / np.maximum(count, 1)).sum(1)
        means = np.where(count[:, 0] > 0, means, _violations(sweep, p).mean(1))
        ranks[p] = stats.rankdata(_standings(-count[:, 0], _tied(means, sweep.fun.dtype)))
    offsets = ranks - (algorithms + 1) / 2
    spread = (offsets**2).sum()
    statistic = (algorithms - 1) * (offsets.sum(0) ** 2).sum() / spread if spread else 0.0
    table = Table(
        {"algorithm": sweep.algorithms[a], "mean_rank": ranks[:, a].mean()}
        for a in np.argsort(ranks.mean(0), kind="stable")
    )
    return Friedman(table, float(statistic), float(stats.chi2.sf(statistic, algorithms - 1)))


class Outcome(NamedTuple):
    """A test of two samples; None if it does not apply."""

    statistic: float | None
    p: float | None
    lower: bool
    """Whether the first sample is the lower one."""


def welch(first: np.ndarray, second: np.ndarray) -> Outcome:
    """Welch's t-test. Two constant samples differ with certainty or not at all."""
    from scipy.special import stdtr  # Importing `scipy.stats` takes three times as long.

    both = np.stack([first, second])
    if not np.isfinite(both).all():
        return Outcome(None, None, False)
    # t ignores the unit and the origin, which are chosen so that squares stay in range.
    both = np.ldexp(both, -np.frexp(abs(both).max())[1])
    both -= both[0, 0]
    means, deviations = both.mean(1), (both - both[:, :1]).std(1, ddof=1)
    lower = bool(means[0] < means[1])
    if not deviations.any():
        same = means[0] == means[1]
        return Outcome(0.0, 1.0, lower) if same else Outcome(-np.inf if lower else np.inf, 0, lower)
    unit, runs = deviations.max(), len(first)
    (a, b), (sd_a, sd_b) = means / unit, deviations / unit
    var_a, var_b = sd_a**2 / runs, sd_b**2 / runs
    freedom = (var_a + var_b) ** 2 / (var_a**2 / (runs - 1) + var_b**2 / (runs - 1))
    t = (a - b) / np.sqrt(var_a + var_b)
    return Outcome(float(t), float(2 * stdtr(freedom, -abs(t))), lower)


def rank_sum(first: np.ndarray, second: np.ndarray) -> Outcome:
    """The Mann-Whitney U test, corrected for ties."""
    from scipy import stats

    middle = len(first) * len(second) / 2
    if (first == first[0]).all() and (second == first[0]).all():
        return Outcome(middle, 1.0, False)
    u, p = stats.mannwhitneyu(first, second)
    return Outcome(float(u), float(p), bool(u < middle))


def holm(values: Sequence[float | None]) -> list[float | None]:
    """Holm's step-down adjustment of p-values. Tests that were not made do not count."""
    made = sorted((p, index) for index, p in enumerate(values) if p is not None)
    adjusted: list[float | None] = [None] * len(values)
    largest = 0.0
    for rank, (p, index) in enumerate(made):
        adjusted[index] = largest = min(max(largest, (len(made) - rank) * p), 1.0)
    return adjusted


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that is no probability."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")


def _verdict(lower: bool, p: float | None, alpha: float) -> str:
    if p is None:
        return "not tested"
    return "no difference" if p > alpha else "better" if lower else "worse"


def _costs(sweep: Sweep, problem: int, atol: float) -> np.ndarray:
    """Values by [algorithm, run], with less better, infinite where infeasible."""
    if not atol >= 0:
        raise ValueError(f"atol must be at least 0, not {atol!r}.")
    values, optimum = sweep.fun[problem].astype(float), float(sweep.optimum[problem])
    values = sign_of(sweep, problem) * np.where(abs(values - optimum) <= atol, optimum, values)
    return _tied(np.where(sweep.feasible[problem], values, np.inf), sweep.fun.dtype)


def _violations(sweep: Sweep, problem: int) -> np.ndarray:
    """0 where feasible, and infinite for a run that found no finite value."""
    violation = np.where(np.isfinite(sweep.fun[problem]), sweep.violation[problem], np.inf)
    return _tied(np.where(sweep.feasible[problem], 0, violation), sweep.fun.dtype)


def _tied(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`values`, with those that lie within 4 units in the last place of another made equal."""
    distinct, places = np.unique(values, return_inverse=True)
    for i in range(1, np.isfinite(distinct).sum()):
        if distinct[i] - distinct[i - 1] <= 4 * float(np.finfo(dtype).eps) * abs(distinct[i]):
            distinct[i] = distinct[i - 1]
    return distinct[places].reshape(values.shape)


def _standings(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """Whole numbers that order like the pairs (major, minor)."""
    first, second = (np.unique(key, return_inverse=True)[1].ravel() for key in (major, minor))
    return (first * major.size + second).reshape(major.shape)
