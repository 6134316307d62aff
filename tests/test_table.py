import csv
import io
import xml.etree.ElementTree as ET

import numpy as np
import pytest

from gpso_jax.table import Table

NAMES = ["<b>x</b> & $y$", "a|b_c*d* [e](f)", "=1+1", " @SUM(A1)", "-2", "1e5", 'a,"b"\r\nc\x1b']
TABLE = Table({"name": name, "mean": np.float64(-1 / 3), "sd": None} for name in NAMES)
SHOWN = [*NAMES[:-1], r'a,"b"\r\nc\x1b']


def first_column(markup):
    rows = ET.fromstring(markup).findall("tbody/tr")
    assert all(len(row) == 3 and not len(row[0]) for row in rows)
    return [row[0].text for row in rows]


def test_access():
    assert TABLE["name"] == NAMES
    assert TABLE.select("sd", "name")[0] == {"sd": None, "name": NAMES[0]}
    with pytest.raises(KeyError, match="only"):
        TABLE["median"]
    with pytest.raises(ValueError, match="same columns"):
        Table([{"a": 1}, {"b": 1}])


def test_text_has_one_line_per_row():
    lines = str(TABLE).splitlines()[2:]
    assert all(line.startswith(name) for line, name in zip(lines, SHOWN, strict=True))
    assert lines[0].split()[-2:] == ["-0.333333", "-"]


def test_html_keeps_names_as_text():
    assert first_column(TABLE._repr_html_()) == SHOWN


def test_markdown_keeps_names_as_text():
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    assert first_column(parser.render(TABLE.to_markdown())) == [name.strip() for name in SHOWN]


def test_latex_keeps_names_as_text():
    lines = Table([{"a_b": r"[1] 5% & \input{x}", "n": 2}]).to_latex().splitlines()
    assert lines[0] == r"\begin{tabular}{lr}"
    assert lines[2] == r"a\_b & n \\"
    assert lines[4] == r"{[}1{]} 5\% \& \textbackslash{}input\{x\} & 2 \\"


def test_csv_disarms_formulas_and_keeps_numbers():
    rows = list(csv.DictReader(io.StringIO(TABLE.to_csv(), newline="")))
    expected = [*NAMES[:2], "'=1+1", "' @SUM(A1)", "'-2", *NAMES[5:]]
    assert [row["name"] for row in rows] == expected
    assert (float(rows[0]["mean"]), rows[0]["sd"]) == (-1 / 3, "")


def test_pandas():
    pytest.importorskip("pandas")
    frame = TABLE.to_pandas()
    assert list(frame["name"]) == NAMES
    assert frame["mean"].dtype == float


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_separator_lets_a_text_start_a_formula(separator):
    texts = ["bad input;=1+1;", "a\t@SUM(A1)", 'a;"+1', "line\n=1", "a; -1", "a,=1"]
    written = Table({"call": 1, "failure": text} for text in texts).to_csv()
    cells = [cell for row in csv.reader(io.StringIO(written), delimiter=separator) for cell in row]
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in cells)


def test_arrays_and_types_are_cells_with_all_their_digits():
    labels = [np.array([1.0, 1 / 3]), np.array([2]), np.float32, np.float32(0.5)]
    cells = Table({"label": label} for label in labels)["label"]
    assert cells == [f"[1.0, {1 / 3}]", "[2]", "<class 'numpy.float32'>", 0.5]
