"""Plots of a sweep. Each draws on the axes it is given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpso_jax import plot_style as style
from gpso_jax.report.selection import index_of, on_host, sign_of
from gpso_jax.study.sweep_result import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_convergence(
    sweep: Sweep,
    problem: str | int | None = None,
    *,
    ax: "Axes | None" = None,
    average: str = "median",
    spread: bool = True,
    floor: float | None = None,
) -> "Axes":
    """The best feasible value against evaluations: its error, if the optimum is known.

    A median starts once most runs are feasible, and a mean once all are.

    Args:
        sweep: The results.
        problem: A name or an index; needed if there are several.
        ax: Where to draw.
        average: "median" or "mean", over the runs.
        spread: Shade the middle half of the runs.
        floor: Smaller errors are drawn at this level. The default is 1e-8, or less if all
            errors are below 0.1.
    """
    sweep = on_host(sweep)
    p = index_of("problem", sweep.problems, problem)
    if average not in ("median", "mean"):
        raise ValueError(f'average must be "median" or "mean", not {average!r}.')
    values, quantity = _shown(sweep, p, sweep.history[p], floor)
    ax, lines, drawn = style.axes(ax), [], []
    for a, runs in enumerate(values):
        look = style.line(a, len(values))
        centre = np.median(runs, 0) if average == "median" else np.mean(runs, 0)
        lines += ax.plot(sweep.evaluations, np.ma.masked_invalid(centre), **look)
        drawn.append(centre)
        if spread:
            band = np.quantile(runs, [0.25, 0.75], axis=0, method="inverted_cdf")
            low, high = np.ma.masked_invalid(band)
            ax.fill_between(sweep.evaluations, low, high, color=look["color"], alpha=0.15, lw=0)
            drawn += list(band)
    style.logarithmic(ax, "y", *_extent(np.array(drawn)))
    ax.set_xlim(0, sweep.evaluations[-1])
    style.legend(ax, lines, _labels(sweep, p, " "))
    ylabel = f"{average.capitalize()} {quantity}"
    return style.finish(ax, sweep.problems[p], "Evaluations", ylabel)


def plot_final_values(
    sweep: Sweep,
    problem: str | int | None = None,
    *,
    ax: "Axes | None" = None,
    floor: float | None = None,
) -> "Axes":
    """Every feasible run as a dot, over a box of the quartiles. See `plot_convergence`."""
    sweep = on_host(sweep)
    p = index_of("problem", sweep.problems, problem)
    values, quantity = _shown(sweep, p, np.where(sweep.feasible[p], sweep.fun[p], np.nan), floor)
    ax = style.axes(ax, (6.0, 1.4 + 0.45 * len(values)))
    for a, runs in enumerate(values):
        runs, colour = runs[np.isfinite(runs)], style.line(a, len(values))["color"]
        if len(runs):
            low, median, high = np.quantile(runs, [0.25, 0.5, 0.75])
            ax.fill_betweenx([a - 0.3, a + 0.3], low, high, color=colour, alpha=0.2, lw=0)
            ax.scatter(runs, a + np.linspace(-0.2, 0.2, len(runs) + 2)[1:-1], s=9, color=colour)
            ax.vlines(median, a - 0.3, a + 0.3, color="black", linewidth=1.5)
    style.logarithmic(ax, "x", *_extent(values))
    ax.set_yticks(range(len(values)), list(map(style.literal, _labels(sweep, p, "\n"))))
    ax.set_ylim(len(values) - 0.5, -0.5)
    return style.finish(ax, sweep.problems[p], f"Final {quantity}", "")


def plot_targets(
    sweep: Sweep, *, ax: "Axes | None" = None, targets: Sequence[float] | None = None
) -> "Axes":
    """The share of all problems, runs and targets that is reached, against evaluations.

    A target is an error to reach with a feasible point. The default is 51 of them, from 1e2 down to
    1e-8. Where a problem's optimum is unknown, the best feasible value in the sweep stands for it.
    """
    sweep = on_host(sweep)
    levels = np.sort(np.logspace(-8, 2, 51) if targets is None else np.ravel(targets).astype(float))
    if not len(levels) or not np.isfinite(levels).all():
        raise ValueError(f"targets must be finite numbers, not {targets!r}.")
    shares = np.zeros((len(sweep.algorithms), len(sweep.evaluations)))
    for p, history in enumerate(sweep.history):
        sign = sign_of(sweep, p)
        costs, optimum = sign * history.astype(float), sign * float(sweep.optimum[p])
        optimum = costs.min() if np.isnan(optimum) else optimum
        if np.isfinite(optimum):
            missed = np.searchsorted(levels, costs - optimum).mean(1) / len(levels)
            shares += (1 - missed) / len(sweep.problems)
    ax, lines = style.axes(ax), []
    for a, share in enumerate(shares):
        lines += ax.step(sweep.evaluations, share, where="post", **style.line(a, len(shares)))
    style.logarithmic(ax, "x", sweep.evaluations[0], sweep.evaluations[-1])
    top = min(1.15 * shares.max(), 1) or 1
    ax.set_ylim(-0.02 * top, 1.02 * top)
    style.legend(ax, lines, sweep.algorithms)
    title = sweep.problems[0] if len(sweep.problems) == 1 else f"{len(sweep.problems)} problems"
    return style.finish(ax, title, "Evaluations", "Share of targets reached")


def _shown(
    sweep: Sweep, problem: int, values: np.ndarray, floor: float | None
) -> tuple[np.ndarray, str]:
    """What to draw for these values, and its name."""
    if floor is not None and not 0 < floor < np.inf:
        raise ValueError(f"floor must be a positive number, not {floor!r}.")
    values, optimum = values.astype(float), float(sweep.optimum[problem])
    if np.isnan(optimum):
        return values, "best value"
    errors = sign_of(sweep, problem) * (values - optimum)
    if floor is None:
        largest = _extent(errors)[1]
        floor = 1e-8 * (10 ** np.ceil(np.log10(largest)) if 0 < largest < 1 else 1.0)
    note = f" (floor {floor:.0e})" if (errors < floor).any() else ""
    return np.maximum(errors, floor), f"error{note}"


def _extent(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def _labels(sweep: Sweep, problem: int, gap: str) -> list[str]:
    """The algorithms' names, with a count wherever not every run ended feasible."""
    return [
        name if runs.all() else f"{name}{gap}({runs.sum()} of {len(runs)} feasible)"
        for name, runs in zip(sweep.algorithms, sweep.feasible[problem], strict=True)
    ]
