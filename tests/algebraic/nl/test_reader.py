"""Ordinary files read alike in every spelling; bad ones get a place and a cause."""

import locale
import random
import re
import tracemalloc

import numpy as np
import pytest

import gpso_jax as gpso
from gpso_jax.algebraic.nl import expressions, source
from gpso_jax.algebraic.nl.reader import read_model
from tests.algebraic.nl.nl_files import INF, nl, synthesis

TEXT = synthesis()
PLACE = r"model\.nl, (line|byte offset) \d+: "

SPELLINGS = {
    "text": TEXT,
    "little-endian": synthesis("<"),
    "big-endian": synthesis(">"),
    "binary with a last line end": synthesis("<") + b"\r\n",
    "crlf": TEXT.replace(b"\n", b"\r\n"),
    "cr": TEXT.replace(b"\n", b"\r"),
    "byte-order mark": b"\xef\xbb\xbf" + TEXT,
    "utf-16": TEXT.decode().encode("utf-16"),
    "utf-16 without a mark": TEXT.decode().encode("utf-16-le"),
    "big-endian utf-16 without a mark": TEXT.decode().encode("utf-16-be"),
    "a suffix with a space": TEXT.replace(b"priority", b"my hint"),
    "comments": b"# made by hand\n" + TEXT.replace(b"\n", b"\t# caf\xe9 o2 1\n# v7\n"),
    "blank lines": TEXT.replace(b"\nr\n", b"\n\n \t\nr\n") + b"\n\n  \n",
    "no last line end": TEXT.rstrip(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_model(write, spelling):
    model = read_model(write(SPELLINGS[spelling], "my model (v1.2).nl"))
    assert model.name == "my model (v1.2)"
    assert (model.low.tolist(), model.high.tolist()) == ([0, 0], [1.6, 1])
    assert model.integer.tolist() == [False, True]
    np.testing.assert_array_equal(model.start, [1.5, np.nan])
    verdict = model.check([0.75, 0.25])
    assert verdict.objective == 1.75
    assert verdict.rows.tolist() == [1.25 - 0.75**2 - 0.25, 0]
    assert verdict.variables.tolist() == [0, 0.25]
    assert not verdict.feasible
    assert model.check([0.5, 1]).feasible


@pytest.mark.parametrize(
    ("point", "feasible"),
    [
        ((0.5 - 9e-7, 1), True),
        ((0.5 - 2e-6, 1), False),
        ((1.2, -2e-6), False),
        ((np.nan, 1), False),
    ],
)
def test_feasible_means_within_a_millionth(write, point, feasible):
    assert read_model(write(TEXT)).check(point).feasible == feasible


@pytest.mark.parametrize("words", ["o44 o43 v0", "o44 o3 n-1 v0", "o3 n1 o5 v0 n-0.3"])
def test_a_point_with_an_undefined_objective_is_not_feasible(write, words):
    model = read_model(write(nl([(0, 1)], words)))
    assert model.check([0.5]).feasible and not model.check([0]).feasible


def test_integers_stand_last_in_each_block_of_variables(write):
    model = read_model(write(nl([(0, 5)] * 10, nonlinear="5 7 2", discrete="1 1 1 2 1")))
    assert np.flatnonzero(model.integer).tolist() == [1, 3, 4, 6, 8, 9]
    assert model.high[8:].tolist() == [1, 5]


def test_names_are_only_text(write):
    write("\ufeffflow['a b']\r\n__import__('os')\x1b[2J\r\n\r\n".encode(), "model.col")
    write(b"demand\nbudget\ncost\n", "model.row")
    problem = gpso.read_nl(write(TEXT))
    assert problem.variable_names == ("flow['a b']", "__import__('os')\\x1b[2J")
    assert (problem.ineq_names, problem.eq_names) == (("demand", "budget"), ())


@pytest.mark.parametrize(
    ("system", "encoding", "name"),
    [
        ("utf-8", "cp1252", "x[débit €]"),
        ("ascii", "latin-1", "x[Kühler]"),
        ("cp1251", "cp1251", "расход"),
        ("cp932", "cp932", "流量"),
        ("cp1252", "utf-8", "x[débit]"),
        ("utf-8", "utf-16", "x[débit]"),
        ("utf-8", "utf-16-le", "x[débit]"),
    ],
)
def test_names_in_other_encodings(write, monkeypatch, system, encoding, name):
    monkeypatch.setattr(locale, "getencoding", lambda: system)
    for suffix in ("col", "row"):
        write(f"{name}\r\nb\r\n".encode(encoding), f"model.{suffix}")
    model = read_model(write(TEXT))
    assert model.variable_names == model.row_names == (name, "b")
    assert len(model.notes) == (0 if encoding.startswith("utf") else 2)


@pytest.mark.parametrize("order", [None, "<"])
def test_only_sosno_declares_sets(write, order):
    def model(**suffixes):
        records = [r for name, v in suffixes.items() for r in [("S", 4, 1, name), ("", 0, v)]]
        return read_model(write(nl([(1, 7)], "v0", extra=records, order=order)))

    assert model(sos=17.0, sosref=3.0, ref=1.0, sosno=0.0).check([3]).feasible
    with pytest.raises(ValueError, match="SOS constraints"):
        model(ref=1.0, sosno=-1.0)


@pytest.mark.parametrize("order", [None, ">"])
def test_a_start_that_is_not_finite_is_no_start(write, order):
    start, multipliers = dict(enumerate([np.nan, INF, -INF, 2])), [("d", 1), ("", 0, np.nan)]
    data = nl([(0, 4)] * 4, rows=[("v0", {}, 0, 1)], start=start, extra=multipliers, order=order)
    np.testing.assert_array_equal(read_model(write(data)).start, [np.nan, np.nan, np.nan, 2])


@pytest.mark.parametrize(
    ("low", "high", "meant"),
    [
        (0.1 + 0.2, 0.3, 0.3),
        (0.1, 1 - 0.9, 0.1),
        (0.1 + 0.2 - 0.3, 0, 0),
        (1e12 + 2e-4, 1e12, 1e12),
    ],
)
def test_bounds_that_cross_by_rounding_are_equal(write, low, high, meant):
    path = write(nl([(low, high), (-1, 2e12)], rows=[("v1", {}, low, high)]))
    model, problem = read_model(path), gpso.read_nl(path)
    assert model.low[0] == model.high[0] == model.row_low[0] == model.row_high[0] == meant
    assert problem.eq_names == ("c0",) and model.check([meant, meant]).feasible


@pytest.mark.parametrize(
    ("objective", "row", "nonlinear", "discrete", "integers"),
    [
        ("o2 v0 v1", "o2 v0 o2 v2 v3", "3 2 1", "0 0 0 1 0", [3]),
        ("o2 v0 v1", "o2 v0 o2 v2 v3", "3 2 1", "0 1 0 1 1", [1, 3, 4]),
        ("o2 v0 o2 v2 v3", "o2 v0 v1", "2 3 1", "0 0 0 0 1", [3]),
        ("o2 v0 o2 v2 v3", "o2 v0 v1", "2 3 1", "1 0 1 1 2", [0, 1, 2, 3, 4]),
        ("o2 v0 v2", "o2 v0 v1", "2 3 1", "0 0 0 0 1", [2]),  # In AMPL's order after all.
    ],
)
def test_jump_orders_its_variables_otherwise(write, objective, row, nonlinear, discrete, integers):
    data = nl([(0, 5)] * 5, objective, [(row, {}, 0, 1)], nonlinear=nonlinear, discrete=discrete)
    data = data.replace(b"\t# problem test\n 5 1 1 0 0", b"\n 5 1 1 0 0 0")
    assert np.flatnonzero(read_model(write(data)).integer).tolist() == integers


def test_names_of_another_model_are_not_used(write):
    write(b"a\nb\nc\n", "model.col")
    problem = gpso.read_nl(write(TEXT))
    assert problem.variable_names == ("x0", "x1")
    assert "model.col is not used" in problem.assumptions[0]


def test_only_the_first_objective_counts_and_that_is_said(write):
    model = read_model(write(TEXT.replace(b" 2 2 1 0 0", b" 2 2 2 0 0") + b"O1 1\nn7\n"))
    assert (model.maximize, model.check([1, 0]).objective) == (False, 2)
    assert "only the first" in model.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"g3", b"<html>", "not an .nl file"),
        (b" 2 2 1 0 0", b" 2 2 1 0 0 1", "logical constraints"),
        (b" 2 2 1 0 0", b" -2 2 1 0 0", "is -2"),
        (b" 2 2 1 0 0", b" 2000000000 2 1 0 0", "the limit is 10,000"),
        (b" 2 2 1 0 0", b" 2 2000000000 1 0 0", "the limit is 100,000"),
        (b" 2 1\n", b" 2 1 1 0\n", "complementarity"),
        (b" 0 0 0 1\n", b" 0 1 0 1\n", "imported functions"),
        (b" 1 0 0 0 0", b" 2 0 0 0 0", "integer variables do not fit"),
        (b"S0 1 priority", b"S0 1 sosno", "SOS constraints"),
        (b"S0 1 priority", b"F0 1 -1 gamma", "imported functions"),
        (b"C1", b"L0", "logical constraints"),
        (b"C1", b"C0", "C0 appears twice"),
        (b"C1", b"C2", "allow 0 to 1"),
        (b"o5", b"o74", "alldiff"),
        (b"o5", b"o99", "o99 is not a known operator"),
        (b"o5", b"f0 2", "imported functions"),
        (b"v0", b"v2", "used before its V segment"),
        (b"v0", b"v-1", "allow 0 to 2"),
        (b"s2", b"nnan", "nan"),
        (b"s2", b"n2,5", "must be a number, not '2,5'"),
        (b"s2", b"n2 5", "unexpected '5'"),
        (b"2 1.25", b"5 1 2", "complementarity"),
        (b"0 0.0 1.6", b"0 2.0 1.6", "no value lies within the bounds of x0"),
        (b"0 0.0 1.6", b"0 1.600001 1.6", "bounds of x0, 1.600001 and 1.6"),
        (b"0 0.0 1.6", b"0 1000000001 1e9", "no value lies within the bounds of x0"),
        (b"0 0.0 1.0", b"0 0.2 0.8", "no whole number lies within the bounds of x1"),
        (b"0 2.0", b"0 inf", "a coefficient is inf"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(write, old, new, cause):
    line = TEXT[: TEXT.index(old)].count(b"\n") + 1
    with pytest.raises(ValueError, match=f"line {line}: .*{re.escape(cause)}"):
        gpso.read_nl(write(TEXT.replace(old, new, 1)))


@pytest.mark.parametrize("order", [None, "<"])
def test_every_truncation_is_noticed(write, order):
    data = synthesis(order)
    # A text file that is cut inside its very last number is another valid file.
    for length in range(len(data) - (0 if order else len(b".0\n"))):
        with pytest.raises(ValueError, match=PLACE):
            read_model(write(data[:length]))


def test_claims_are_not_allocated(write):
    path = write(nl([(0, 1)], "o54 1999999 v0"))
    tracemalloc.start()
    with pytest.raises(ValueError, match=PLACE):
        read_model(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**21


@pytest.mark.parametrize(
    ("module", "limit", "cause"),
    [
        (source, "MAX_BYTES", "larger than the limit"),
        (expressions, "MAX_DEPTH", "nested deeper than the limit"),
        (expressions, "MAX_NODES", "exceed the limit"),
    ],
)
def test_limits(write, monkeypatch, module, limit, cause):
    monkeypatch.setattr(module, limit, 50)
    with pytest.raises(ValueError, match=cause):
        read_model(write(nl([(0, 1)], "o41 " * 60 + "v0")))


def test_bounds_of_1e20_are_infinite(write):
    model = read_model(write(nl([(-1e20, 1e30)])))
    assert (model.low[0], model.high[0]) == (-INF, INF)


def mutate(data, rng):
    at, kind = rng.randrange(len(data)), rng.randrange(5)
    if kind == 0:
        return data[:at] + bytes([rng.randrange(256)]) + data[at + 1 :]
    if kind == 1:
        return data[:at] + data[at + rng.randint(1, 12) :]
    if kind == 2:
        return data[:at] + data[rng.randrange(len(data)) :][:20] + data[at:]
    number = rng.choice(list(re.finditer(rb"[0-9.]+", data)))
    odd = [b"-1", b"0", b"1e308", b"-1e308", b"1e-320", b"inf", b"nan", b"9" * 30, b"1e19"]
    word = rng.choice(odd) if kind == 3 else str(rng.randrange(76)).encode()
    return data[: number.start()] + word + data[number.end() :]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [None, "<"])
def test_mutated_files_load_or_are_refused_with_a_place(write, order):
    rows = [("o3 o44 v0 o5 v1 n1.5", {2: -2}, 1, 1), ("o12 2 o43 v1 v3", {0: 3}, -1, 4)]
    unbounded = nl(
        [(-INF, 3), (0.5, INF), (-INF, INF)],
        "o35 o22 v0 n1 v1 o64 2 n1 n0.5 n2 v2",
        rows,
        defined=[({0: 2}, "o2 v1 v1")],
        start={1: 2},
        order=order,
    )
    rng, loaded = random.Random(0), 0
    for _ in range(1500):
        data = rng.choice([synthesis(order), unbounded])
        for _ in range(rng.randint(1, 2)):
            data = mutate(data, rng)
        try:
            gpso.read_nl(write(data))
            loaded += 1
        except source.ModelError as error:
            assert re.search(PLACE, str(error))
    assert 25 < loaded < 750
