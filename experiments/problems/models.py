"""A folder of models from MINLPLib (minlplib.org).

It holds `.nl` files, directly or in `text/` and `binary/`, and `reference.csv` with the columns
`name`, `sense` and `best_known`.
"""

import csv
from pathlib import Path
from typing import NamedTuple

GAP = 1e-4
"""A feasible point solves a model if it is within this times max(1, |best known|) of that."""


class Model(NamedTuple):
    files: list[Path]
    """The same model in each of its encodings, text first."""
    best_known: float
    maximize: bool

    @property
    def margin(self):
        return GAP * max(1, abs(self.best_known))


def is_text(path):
    return not path.read_bytes().startswith(b"b")


def models_in(folder):
    """The models that have both a file and a row of `reference.csv`, by name."""
    reference, models = folder / "reference.csv", {}
    if not reference.exists():
        raise SystemExit(f"{folder} has no reference.csv, with name, sense and best_known.")
    with reference.open(newline="", encoding="utf-8-sig") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    paths = [path for part in (".", "text", "binary") for path in (folder / part).glob("*.nl")]
    for path in sorted(paths, key=lambda path: (path.stem, not is_text(path))):
        if row := rows.get(path.stem):
            model = Model([], float(row["best_known"]), row["sense"] == "max")
            models.setdefault(path.stem, model).files.append(path.resolve())
    if not models:
        raise SystemExit(f"{folder} has no .nl file that its reference.csv names.")
    return models
