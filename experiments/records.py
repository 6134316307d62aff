"""Runs kept in a CSV file as they end, so that a long benchmark can be continued."""

import csv
from pathlib import Path


def add_option(parser):
    parser.add_argument("--csv", type=Path, help="add each run here, and skip those that it holds")


class Records(dict):
    """From runs, which are named tuples of the type `kind`, to dicts of their `measures`."""

    def __init__(self, path, kind, measures):
        self.path, self.columns = path, (*kind._fields, *measures)
        if path is not None and path.exists():
            with path.open(newline="") as file:
                for row in csv.DictReader(file):
                    run = kind(*(of(row[name]) for name, of in kind.__annotations__.items()))
                    self[run] = {name: float(row[name] or "nan") for name in measures}

    def add(self, run, measures):
        self[run] = measures
        if self.path is not None:
            with self.path.open("a", newline="") as file:
                writer = csv.DictWriter(file, self.columns, lineterminator="\n")
                if not file.tell():
                    writer.writeheader()
                writer.writerow(run._asdict() | measures)
