"""The tables, figures and report that `gpso paper` writes."""

import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gpso_jax import Sweep, __version__, report, suites
from gpso_jax.table import Table

_STATISTICS = ("min", "max", "mean", "sd")
_MARKS = {"worse": ">", "better": "<", "no difference": "~", "not tested": "n/a"}

_TITLE_1 = "Table 1: functions in 100 dimensions, 40 particles, 100 iterations, 50 runs"
_NOTE_1 = (
    "t-test: GPSO is better (>), worse (<) or not distinguishable (~) by Welch's test at 5%, with "
    "Holm's correction over the table. The paper prints > in every row. GPSO's velocity is limited "
    "to 0.1 of the range here and the others' is not; the paper names no limit, and its GPSO rows "
    "do not follow from its equations. Its f6 rows were computed without the product, as f6-sum is."
)
_TITLE_3 = "Table 3: process design cases, 80 particles, 100 iterations, 50 runs"
_NOTE_3 = (
    "feasible and solved count runs; solved means feasible and within 1e-4 of the optimum. The "
    "statistics cover feasible runs. Constraints hold to 1e-6, so a value can lie slightly beyond "
    "the exact optimum. In the t-test, solved runs are ties. Case 4 maximises. No algorithm has a "
    "velocity limit."
)


def write(out: Path, sweeps: Sequence[Callable[[], Sweep]], seed: int, figure_format: str) -> str:
    """Write every file, and return the tables as text. Each sweep is asked for when it is due."""
    sections = []
    for awaited, number, title, note in zip(
        sweeps, (1, 3), (_TITLE_1, _TITLE_3), (_NOTE_1, _NOTE_3), strict=True
    ):
        sweep, counts = awaited(), number == 3
        table = Table(measured(sweep, suites.published(number), counts), digits=10 if counts else 5)
        (out / f"table{number}.csv").write_text(table.to_csv(), encoding="utf-8", newline="")
        sweep.save(out / f"table{number}.npz")
        spec = _brief(table, "t_test", *("feasible", "solved") * counts)
        sections.append((title, spec, note, _figures(out, sweep, figure_format)))
    blocks = [
        "# The GPSO experiment, measured",
        "Published figures: C. Chen and C. Li, IEEE Access, 2021, doi:10.1109/ACCESS.2021.3049175. "
        f"Measured with `gpso paper --seed {seed}`: gpso_jax {__version__}, JAX {jax.__version__}, "
        f"{sweep.fun.dtype}, {jax.default_backend()}. The CSV files hold every digit and all "
        "published columns, and `Sweep.load` opens the npz files. Figures show the mean over the "
        "runs of the best feasible value's distance from the optimum.",
    ]
    for title, table, note, files in sections:
        mark = "" if figure_format == "pdf" else "!"
        links = "\n".join(f"{mark}[Convergence on {file.stem}]({file.name})" for file in files)
        blocks += [f"## {title}", table.to_markdown(), note, links]
    (out / "report.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    return "\n\n".join(
        f"{title}\n\n{table}\n\n{textwrap.fill(note, 100)}" for title, table, note, _ in sections
    )


def measured(sweep: Sweep, published: Table, counts: bool) -> list[dict[str, Any]]:
    """The rows of one of the paper's tables, with the published figures beside them."""
    printed = {(row["problem"], row["algorithm"]): row for row in published}
    comparison = report.compare(sweep, "GPSO", test="welch", atol=1e-4 if counts else 0)
    tests = {(row["problem"], row["algorithm"]): row for row in comparison}
    rows = []
    for row in sweep.summary(atol=1e-4):
        problem, algorithm = row["problem"], row["algorithm"]
        low, high = sorted([row["best"], row["worst"]]) if row["feasible"] else (None, None)
        test, paper = tests.get((problem, algorithm)), printed[problem.split("-")[0], algorithm]
        rows.append(
            {"problem": problem, "algorithm": algorithm}
            | {"min": low, "max": high, "mean": row["mean"], "sd": row["sd"]}
            | {name: row[name] for name in ("feasible", "solved") if counts}
            | {f"published_{name}": paper[name] for name in _STATISTICS}
            | {"t_test": test and _MARKS[test["verdict"]], "p_holm": test and test["p_holm"]}
        )
    return rows


def _brief(table: Table, *extras: str) -> Table:
    """The columns that fit a screen."""
    shown = table.select("problem", "algorithm", *_STATISTICS, "published_mean", *extras)
    rows = (
        {
            name.replace("t_test", "t-test").replace("_", " "): cell
            for name, cell in (row | {"sd": row["sd"] and float(f"{row['sd']:.3g}")}).items()
        }
        for row in shown
    )
    return Table(rows, table.digits)


def _figures(out: Path, sweep: Sweep, figure_format: str) -> list[Path]:
    """One figure for each of the paper's problems. The two readings of f6 share one."""
    from matplotlib.figure import Figure

    files = []
    for name in (name for name in sweep.problems if name != "f6-sum"):
        panels = [name, "f6-sum"] if name == "f6" else [name]
        figure = Figure(figsize=(5.2 * len(panels), 3.9))
        for index, panel in enumerate(panels):
            # Fixed margins: a layout engine would draw everything twice.
            left, width = (index + 0.16) / len(panels), 0.8 / len(panels)
            _draw(figure.add_axes((left, 0.2, width, 0.715)), sweep, panel)
        files.append(out / f"{name.rstrip('*')}.{figure_format}")
        fast: dict[str, Any] = (
            {"pil_kwargs": {"compress_level": 1}} if figure_format == "png" else {}
        )
        figure.savefig(files[-1], dpi=200, **fast)
    return files


def _draw(ax: Any, sweep: Sweep, problem: str) -> None:
    """The mean curves, up to a little after their last change, over a legend in one row."""
    report.plot_convergence(sweep, problem, ax=ax, average="mean", spread=False, floor=1e-7)
    ax.set_title(problem.replace("case", "Case "), y=1)
    curves = np.array([np.ma.filled(line.get_ydata(), np.inf) for line in ax.lines])
    last = np.flatnonzero((curves != curves[:, -1:]).any(0)).max(initial=0)
    ax.set_xlim(0, min(2 * sweep.evaluations[last + 1], sweep.evaluations[-1]))
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    place = {"loc": "upper center", "bbox_to_anchor": (0.44, -0.17), "ncols": len(labels)}
    ax.legend(ax.lines, labels, fontsize=8, frameon=False, columnspacing=1, handlelength=3, **place)
