"""Runs kept in a CSV file, a row for each."""

import csv
from pathlib import Path

from experiments.runner.model import Run
from gpso_jax.report import Table

RESULTS = Path(__file__).resolve().parents[1] / "results"
"""`peers/SET.csv` holds the peers' runs, and `baseline/SET.csv` the sample that `check` expects."""


def read(path):
    """A dict from each `Run` of a file to its measures. It is empty if there is no such file."""
    if not path.exists():
        return {}
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    if rows and not set(Run._fields) <= rows[0].keys():
        raise SystemExit(f"{path} is not a file of runs: it needs the columns {Run._fields}.")
    found = {}
    for row in rows:
        # An apostrophe keeps a spreadsheet from running a name as a formula.
        fields = (kind(row.pop(n).removeprefix("'")) for n, kind in Run.__annotations__.items())
        run = Run(*fields)
        found[run] = {name: _parsed(name, cell) for name, cell in row.items() if cell}
    return found


def write(path, found):
    """Replace the file, so that it is whole at every moment."""
    blank = {name: None for measures in found.values() for name in measures}
    table = Table(run._asdict() | blank | found[run] for run in sorted(found))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.tmp")
    partial.write_text(table.to_csv(), encoding="utf-8")
    partial.replace(path)


def without_times(measures):
    """The measures that hold on another machine too."""
    return {name: value for name, value in measures.items() if not name.endswith("seconds")}


def _parsed(name, cell):
    if name in ("version", "status"):
        return cell
    return int(cell) if cell.lstrip("-").isdigit() else float(cell)
