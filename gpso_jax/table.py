"""A table of results, and the formats it can be written in."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

_MARKDOWN = {ord(c): "\\" + c for c in "\\`*_[]|~$#!"} | str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
)
_LATEX = {ord(c): "\\" + c for c in "&%$#_{}"} | str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, `\\` or a rule would take these for its own arguments.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_FORMULA = re.compile(r'^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@])')
"""Where a formula could start. A reader that splits at semicolons or tabs ignores our quotes."""


class Table:
    """Rows of names and numbers. It prints as text, and shows as HTML in a notebook.

    `table["mean"]` is a column, `table[0]` is a row as a dict, and iterating gives the rows. None
    stands for a figure that does not exist. Names are escaped in every format.

    Args:
        rows: Dicts with the same keys, which become the columns.
        digits: The significant digits to show. CSV and pandas keep them all.

    >>> print(Table([{"name": "a", "mean": 1 / 3}, {"name": "b", "mean": None}], digits=3))
    name   mean
    ----  -----
    a     0.333
    b         -
    """

    def __init__(self, rows: Iterable[Mapping[str, Any]], digits: int = 6) -> None:
        self._rows = [{name: plain_cell(cell) for name, cell in row.items()} for row in rows]
        self.columns = tuple(self._rows[0]) if self._rows else ()
        self.digits = digits
        if any(row.keys() != set(self.columns) for row in self._rows):
            raise ValueError(f"Every row of a table needs the same columns: {self.columns}.")

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(dict, self._rows)

    def __getitem__(self, index: int | str) -> Any:
        if not isinstance(index, str):
            return dict(self._rows[index])
        if index not in self.columns:
            raise KeyError(f"There is no column {index!r}, only {self.columns}.")
        return [row[index] for row in self._rows]

    def select(self, *columns: str) -> "Table":
        """A table of only these columns, in this order."""
        rows = zip(*(self[name] for name in columns), strict=True)
        return Table((dict(zip(columns, row, strict=True)) for row in rows), self.digits)

    def __repr__(self) -> str:
        head, *body = self._cells(str)
        widths = [max(map(len, column)) for column in zip(head, *body, strict=True)]
        pads = [str.ljust if text else str.rjust for text in self._textual()]
        lines = (
            "  ".join(pad(cell, n) for pad, cell, n in zip(pads, row, widths, strict=True))
            for row in (head, ["-" * width for width in widths], *body)
        )
        return "\n".join(line.rstrip() for line in lines)

    def to_html(self) -> str:
        """An HTML table."""
        sides = ["left" if text else "right" for text in self._textual()]

        def line(tag: str, row: list[str]) -> str:
            pairs = zip(sides, row, strict=True)
            cells = (f'<{tag} style="text-align:{side}">{cell}</{tag}>' for side, cell in pairs)
            return f"<tr>{''.join(cells)}</tr>"

        head, *body = self._cells(html.escape)
        # The classes keep a notebook's MathJax from reading $…$ in a name as a formula.
        start = '<table class="tex2jax_ignore mathjax_ignore">'
        rows = "\n".join(line("td", row) for row in body)
        return f"{start}\n<thead>{line('th', head)}</thead>\n<tbody>\n{rows}\n</tbody>\n</table>"

    _repr_html_ = to_html

    def to_markdown(self) -> str:
        """A Markdown table."""
        head, *body = self._cells(lambda text: text.translate(_MARKDOWN))
        rule = ["---" if text else "---:" for text in self._textual()]
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))

    def to_latex(self) -> str:
        """A `tabular` environment that needs no package."""
        cells = self._cells(lambda text: text.translate(_LATEX))
        head, *body = (" & ".join(row) + r" \\" for row in cells)
        sides = "".join("l" if text else "r" for text in self._textual())
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}"])

    def to_csv(self) -> str:
        """CSV in full precision. Text that a spreadsheet would run gets an apostrophe before it."""
        lines = []
        for row in (self.columns, *([row[n] for n in self.columns] for row in self._rows)):
            # The writer's own line end, \r\n, makes it quote names that hold either character.
            line = io.StringIO()
            csv.writer(line).writerow(map(inert_cell, row))
            lines.append(line.getvalue().removesuffix("\r\n") + "\n")
        return "".join(lines)

    def to_pandas(self) -> Any:
        """A pandas `DataFrame`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_pandas() needs pandas: pip install pandas") from error
        return pandas.DataFrame(self._rows, columns=list(self.columns))

    def _textual(self) -> list[bool]:
        return [any(isinstance(cell, str) for cell in self[name]) for name in self.columns]

    def _cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        """The heading and the rows as text."""

        def show(cell: Any) -> str:
            if isinstance(cell, str):
                return escape(_one_line(cell))
            if isinstance(cell, bool):
                return "yes" if cell else "no"
            if isinstance(cell, float):
                return f"{cell:.{self.digits}g}"
            return "-" if cell is None else str(cell)

        rows = [self.columns, *([row[name] for name in self.columns] for row in self._rows)]
        return [list(map(show, row)) for row in rows]


def plain_cell(cell: Any) -> Any:
    """A cell as one of Python's own types. An array becomes a text with all its digits."""
    if hasattr(cell, "dtype") and hasattr(cell, "tolist") and not isinstance(cell, type):
        cell = cell.tolist()
    return cell if cell is None or isinstance(cell, str | int | float) else str(cell)


def _one_line(text: str) -> str:
    """Text with line breaks and terminal controls spelled out."""
    controls = ("Cc", "Zl", "Zp")
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in controls else c for c in text)


def inert_cell(cell: Any) -> Any:
    """A cell with an apostrophe wherever a spreadsheet could start a formula."""
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell
