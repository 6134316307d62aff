"""The ten lines of text that every `.nl` file starts with."""

from typing import NamedTuple

from gpso_jax.algebraic.nl.layout import Layout, jump_layout, standard_layout
from gpso_jax.algebraic.nl.source import Binary, Source, Text

MAX_VARIABLES = 10_000
MAX_ROWS = 100_000
MAX_NODES = 2_000_000

MISFIT = "the counts of integer variables do not fit the counts of variables"


class Header(NamedTuple):
    """What the header promises."""

    options: tuple[str, ...]
    variables: int
    rows: int
    objectives: int
    defined: int
    """The number of defined variables, which are numbered after the others."""
    row_terms: int
    objective_terms: int
    nonlinear_rows: int
    layout: Layout
    jump_layout: Layout | None
    """The other reading of the counts, if the header looks like one of JuMP's."""
    binary: slice


def read_header(text: Text) -> tuple[Header, Source]:
    """The header, and a cursor at the first segment."""
    if text.exhausted():
        text.fail("the file is empty")
    form = text.key()
    options = tuple(word.decode(errors="replace") for word in reversed(text.words))
    if form not in "gb" or not all(word[0] in "+-.0123456789" for word in options[:1]):
        text.fail("this is not an .nl file, which starts like 'g3 1 1 0' or 'b3 1 1 0'")

    first_line = text.mark
    variables, rows, objectives, _, _, logical = _counts(text, 3, 6)
    sizes = text.data[text.mark : text.offset]
    like_jump = form == "g" and len(sizes.split()) == 6
    like_jump &= b"#" not in text.data[first_line : text.offset]
    _limit(text, "variables", variables, MAX_VARIABLES)
    _limit(text, "constraints", rows, MAX_ROWS)
    _limit(text, "objectives", objectives, MAX_ROWS)
    if logical:
        text.fail("logical constraints are not supported")
    if not variables:
        text.fail("the model has no variables")
    nonlinear_rows, _, *complementary = _counts(text, 2, 4)
    if any(complementary):
        text.fail("complementarity constraints are not supported")
    _counts(text, 2, 2)  # Network constraints are written like any others.
    in_rows, in_objectives, in_both = _counts(text, 3, 3)
    if max(in_rows, in_objectives) > variables or in_both > min(in_rows, in_objectives):
        text.fail(f"the counts of nonlinear variables do not fit {variables} variables")
    _, functions, arithmetic, _ = _counts(text, 2, 4)
    if functions:
        text.fail("imported functions (Pyomo's ExternalFunction) are not supported")
    if form == "b" and arithmetic > 2:
        text.fail("binary numbers other than IEEE are not supported; write the model as text")

    binaries, others, *nonlinear = _counts(text, 5, 5)
    counts = variables, in_rows, in_objectives, in_both, (*nonlinear, binaries + others)
    layout, other = standard_layout(*counts), jump_layout(*counts)
    like_jump &= other.fits()
    if not (layout.fits() or like_jump):
        text.fail(MISFIT)
    binary = slice(variables - others - binaries, variables - others)

    row_terms, objective_terms = _counts(text, 2, 2)
    _limit(text, "linear terms", row_terms + objective_terms, MAX_NODES)
    _counts(text, 2, 2)  # The lengths of names.
    defined = sum(_counts(text, 5, 5))
    _limit(text, "defined variables", defined, MAX_NODES)
    header = Header(
        options,
        variables,
        rows,
        objectives,
        defined,
        row_terms,
        objective_terms,
        min(nonlinear_rows, rows),
        layout,
        other if like_jump else None,
        binary,
    )
    if form == "g":
        return header, text
    source = Binary(text.path, text.data, text.offset)
    source.order = ">" if arithmetic == 2 else "<"
    return header, source


def _counts(text: Text, required: int, wanted: int) -> list[int]:
    """The counts on one line. Writers may leave the later ones out, or add more."""
    text.begin()
    given = max(required, len(text.words))
    counts = [text.integer("a count in the header") for _ in range(given)]
    if min(counts) < 0:
        text.fail(f"a count in the header is {min(counts)}")
    return (counts + [0] * wanted)[:wanted]


def _limit(text: Text, what: str, count: int, limit: int) -> None:
    if count > limit:
        text.fail(f"the header claims {count:,} {what}, and the limit is {limit:,}")
