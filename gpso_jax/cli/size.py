"""Refusing, before it is read, a model that could not be searched within the time limit."""

import math
import timeit
from pathlib import Path

from gpso_jax.algebraic.nl.header import read_header
from gpso_jax.algebraic.nl.source import Text, read_bytes
from gpso_jax.cli.process import BadInput

_SHORTEST_KEPT = 10.0
"""A shorter limit may be overrun by compilation anyway, so it is judged as this one."""
_SMALL = 200_000
"""Bytes of a file that is always prepared in a moment."""
_BINARY_RECORD = 6
"""Its bytes, in an expression. A text file has a line for each."""
_ENTRIES_PER_RECORD = 150
"""Reading, simplifying and assembling a record takes as long as so many entries of a dict."""
_SHARE = 0.6
"""Of the limit. The rest is for starting, compiling and a few steps."""


def check_size(path: Path, time_limit: float) -> None:
    """Raise `BadInput` if this machine would spend the time just preparing the model."""
    if path.stat().st_size < _SMALL:  # So is a pipe, which can be read only once.
        return
    data = read_bytes(path)
    header, source = read_header(Text(path, data))
    records = data.count(b"\n") if isinstance(source, Text) else len(data) / _BINARY_RECORD
    samples = timeit.repeat(lambda: {(n, 1.0): n for n in range(10**4)}, number=1, repeat=30)
    needed = records * _ENTRIES_PER_RECORD * min(samples) / 10**4 / _SHARE
    if needed > max(time_limit, _SHORTEST_KEPT):
        raise BadInput(
            f"{path} is too large to be searched in {time_limit:g} s: it has {header.variables:,} "
            f"variables, {header.rows:,} constraints and {header.row_terms:,} nonzeros. "
            f"Give it a time limit of at least {10 * math.ceil(needed / 8)} s, or none."
        )
