"""Reading an `.nl` file, with the names in the `.col` and `.row` files beside it.

After the header come segments in any order, each opened by a letter.
"""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from gpso_jax.algebraic.nl.expressions import Expressions
from gpso_jax.algebraic.nl.header import MISFIT, Header, read_header
from gpso_jax.algebraic.nl.model import TOLERANCE, Model, reachable
from gpso_jax.algebraic.nl.names import read_names
from gpso_jax.algebraic.nl.source import Source, Text, read_bytes

_INFINITE = 1e20
"""Bounds from here on stand for infinity, as they do for most solvers."""

_NOISE = 1e-9
"""The relative error that a chain of sums and products may leave in a bound."""

_REFUSED = {"F": "imported functions", "L": "logical constraints"}


def read_model(file: str | os.PathLike[str]) -> Model:
    """Read a text or binary file, or raise `ModelError` with the place and the cause."""
    path = Path(file)
    header, source = read_header(Text(path, read_bytes(path)))
    notes: list[str] = []
    variable_names = read_names(path.with_suffix(".col"), "x", header.variables, 0, notes)
    row_names = read_names(path.with_suffix(".row"), "c", header.rows, header.objectives, notes)
    segments = _Segments(source, header, variable_names, row_names)
    segments.read()
    if header.objectives > 1:
        notes.append(f"The model has {header.objectives} objectives; only the first is used.")
    if not header.objectives:
        notes.append("The model has no objective, so any feasible point will do.")
    return Model(
        name=path.stem,
        nodes=segments.expressions.nodes,
        objective=segments.body("O", "G", 0),
        maximize=segments.maximize,
        rows=[segments.body("C", "J", row) for row in range(header.rows)],
        row_low=segments.row_bounds[:, 0],
        row_high=segments.row_bounds[:, 1],
        low=segments.bounds[:, 0],
        high=segments.bounds[:, 1],
        integer=segments.integer(),
        start=segments.start,
        variable_names=variable_names,
        row_names=row_names,
        options=header.options,
        notes=tuple(notes),
    )


class _Segments:
    def __init__(
        self, source: Source, header: Header, variables: tuple[str, ...], rows: tuple[str, ...]
    ) -> None:
        self.source, self.header = source, header
        self.variable_names, self.row_names = variables, rows
        self.expressions = Expressions(source, header)
        self.parts: dict[str, Any] = {}
        """What each segment held, under a label such as "C3" or "b"."""
        self.terms = {"J": 0, "G": 0}
        self.maximize = False
        self.start = np.full(header.variables, np.nan)
        self.fractional: dict[int, int] = {}
        """The variables whose bounds hold no whole number, with the place of those bounds."""
        self.bounds = self.row_bounds = np.zeros((0, 2))

    def read(self) -> None:
        """Read every segment, and check that all that the header promised is there."""
        source, header = self.source, self.header
        readers = {
            **dict.fromkeys("CO", self._nonlinear),
            **dict.fromkeys("JG", self._linear),
            **dict.fromkeys("br", self._bounds),
            **dict.fromkeys("xd", self._start),
            **dict.fromkeys("kK", self._column_sizes),
            "V": self._defined,
            "S": self._suffix,
        }
        while not source.exhausted():
            key = source.key()
            if key in _REFUSED:
                source.fail(f"{_REFUSED[key]} are not supported")
            if key not in readers:
                source.fail(f"expected a new segment after {source.inside}, but found {key!a}")
            source.inside = f"segment {key}"
            readers[key](key)
        needed = [f"C{row}" for row in range(header.rows)]
        needed += [f"O{objective}" for objective in range(header.objectives)]
        for label in [*needed, *(["r"] if header.rows else []), "b"]:
            if label not in self.parts:
                source.fail(f"the file ends without segment {label}; it may be truncated")
        for key, promised in (("J", header.row_terms), ("G", header.objective_terms)):
            if self.terms[key] != promised:
                source.fail(
                    f"the file ends with {self.terms[key]} terms in its {key} segments, but the "
                    f"header says {promised}; it may be truncated"
                )

    def body(self, nonlinear: str, linear: str, index: int) -> int:
        """The node of a whole constraint or objective."""
        node = self.parts.get(f"{nonlinear}{index}")
        terms = self.parts.get(f"{linear}{index}", [])
        return self.expressions.add_sum(terms if node is None else [(node, 1.0), *terms])

    def integer(self) -> np.ndarray:
        """Whether each variable is an integer."""
        header, layout = self.header, self.header.jump_layout
        if layout is None or not layout.matches(
            self._variables("C", "J", header.nonlinear_rows), self._variables("O", "G", 1)
        ):
            layout = header.layout
        if not layout.fits():
            self.source.fail(MISFIT)
        integer = layout.integer()
        for index, mark in self.fractional.items():
            if integer[index]:
                self.source.mark, name = mark, self.variable_names[index]
                self.source.fail(f"no whole number lies within the bounds of {name}")
        return integer

    def _variables(self, nonlinear: str, linear: str, count: int) -> set[int]:
        """The variables that the first `count` constraints or objectives list or use."""
        roots = [self.body(nonlinear, linear, index) for index in range(count)]
        found = reachable(self.expressions.nodes, roots)
        return {index for index in found if index < self.header.variables}

    def _open(self, label: str) -> str:
        if label in self.parts:
            self.source.fail(f"segment {label} appears twice")
        self.source.inside = f"segment {label}"
        self.parts[label] = None
        return label

    def _owner(self, key: str) -> str:
        if key in "CJ":
            index = self.source.index("the constraint's number", self.header.rows)
        else:
            index = self.source.index("the objective's number", self.header.objectives)
        return self._open(f"{key}{index}")

    def _nonlinear(self, key: str) -> None:
        label = self._owner(key)
        if key == "O" and self.source.index("the objective's sense", 2) and label == "O0":
            self.maximize = True
        self.source.end()
        self.parts[label] = self.expressions.read()

    def _linear(self, key: str) -> None:
        label = self._owner(key)
        count = self.source.index("the number of terms", self.header.variables + 1)
        self.source.end()
        self.terms[key] += count
        if self.terms[key] > (self.header.row_terms if key == "J" else self.header.objective_terms):
            self.source.fail(f"the {key} segments hold more terms than the header says")
        self.parts[label] = self._pairs(count, self.header.variables, "a coefficient")

    def _defined(self, key: str) -> None:
        source, first = self.source, self.header.variables
        index = source.index("the defined variable's number", first + self.header.defined, first)
        self._open(f"V{index}")
        count = source.index("the number of terms", first + self.header.defined + 1)
        source.integer("the place of use")
        source.end()
        terms = []
        for _ in range(count):
            source.begin()
            terms.append((self.expressions.variable(), source.finite("a coefficient")))
            source.end()
        terms.append((self.expressions.read(), 1.0))
        self.expressions.defined[index] = self.expressions.add_sum(terms)

    def _pairs(
        self, count: int, stop: int, what: str, finite: bool = True
    ) -> list[tuple[int, float]]:
        source = self.source
        pairs: dict[int, float] = {}
        for _ in range(count):
            source.begin()
            index = source.index("an index", stop)
            if index in pairs:
                source.fail(f"index {index} appears twice in {source.inside}")
            pairs[index] = source.finite(what) if finite else source.number(what)
            source.end()
        return list(pairs.items())

    def _start(self, key: str) -> None:
        self._open(key)
        size = self.header.variables if key == "x" else self.header.rows
        count = self.source.index("the number of starting values", size + 1)
        self.source.end()
        for index, value in self._pairs(count, size, "a starting value", finite=False):
            # Those of "d" are multipliers, which the search has no use for.
            if key == "x" and math.isfinite(value):
                self.start[index] = value

    def _bounds(self, key: str) -> None:
        self._open(key)
        self.source.end()
        if key == "r":
            self.row_bounds = np.reshape([self._range(name) for name in self.row_names], (-1, 2))
            return
        binary = range(self.header.variables)[self.header.binary]
        ranges = []
        for index, name in enumerate(self.variable_names):
            low, high = self._range(name)
            if index in binary:
                low, high = max(low, 0.0), min(high, 1.0)
            if np.ceil(low - TOLERANCE) > high + TOLERANCE:
                self.fractional[index] = self.source.mark
            ranges.append((low, high))
        self.bounds = np.array(ranges)

    def _range(self, name: str) -> tuple[float, float]:
        source = self.source
        kind = source.key()
        if kind == "5":
            source.fail("complementarity constraints are not supported")
        if kind not in "01234":
            source.fail(f"the bounds of {name} must start with a digit 0 to 4, not {kind!a}")
        low = source.number("a bound") if kind in "024" else -math.inf
        high = source.number("a bound") if kind in "01" else low if kind == "4" else math.inf
        source.end()
        if _cross_by_rounding(low, high):
            low = high = min(low, high, key=lambda bound: len(repr(bound)))  # 0.3 was meant.
        if not (low <= high and low < math.inf and high > -math.inf):
            source.fail(f"no value lies within the bounds of {name}, {low:.15g} and {high:.15g}")
        if low == high:
            return low, high
        return -math.inf if low <= -_INFINITE else low, math.inf if high >= _INFINITE else high

    def _column_sizes(self, key: str) -> None:
        source, count = self.source, self.header.variables - 1
        self._open(key)
        source.index("the number of columns", count + 1, count)
        source.end()
        for _ in range(count):
            source.begin()
            source.index("a count of terms", self.header.row_terms + 1)
            source.end()

    def _suffix(self, key: str) -> None:
        """Suffixes are hints, such as priorities and scales, except `sosno`, which declares sets.

        `ref` only orders their members. AMPL's own `sos` and `sosref` describe sets that the file
        also enforces with binaries.
        """
        source, header = self.source, self.header
        kind = source.index("the kind of suffix", 8)
        size = (header.variables, header.rows, header.objectives, 1)[kind % 4]
        count = source.index("the number of values", size + 1)
        name = source.name()
        source.end()
        heading = source.mark
        for _ in range(count):
            source.begin()
            source.index("an index", size)
            value = source.number("a suffix value", "n" if kind >= 4 else "l")
            source.end()
            if value and name == "sosno" and kind % 4 == 0:
                source.mark = heading
                source.fail(
                    "SOS constraints (special ordered sets, suffix sosno) are not supported; "
                    "in Pyomo's Piecewise, choose a pw_repn with binaries, such as 'INC'"
                )


def _cross_by_rounding(low: float, high: float) -> bool:
    """Whether `low` exceeds `high` only as 0.1 + 0.2 exceeds 0.3."""
    noise = min(_NOISE * max(1, abs(high)), TOLERANCE)
    return math.isfinite(high) and 0 < low - high <= max(noise, 4 * math.ulp(high))
