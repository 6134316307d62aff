"""Which variables are integers. A file says so only by their order and by counts in its header."""

from typing import NamedTuple

import numpy as np


class Layout(NamedTuple):
    """Variables come in four blocks, each with its integers last."""

    both: range
    rows: range
    objectives: range
    """Nonlinear in both constraints and objectives, in constraints alone, in objectives alone."""
    linear: range
    integers: tuple[int, ...]
    """How many each of these has."""

    def blocks(self) -> list[tuple[range, int]]:
        """Each block with its number of integers."""
        blocks = self.both, self.rows, self.objectives, self.linear
        return list(zip(blocks, self.integers, strict=True))

    def fits(self) -> bool:
        """Whether every block has room for its integers."""
        return all(count <= block.stop - block.start for block, count in self.blocks())

    def integer(self) -> np.ndarray:
        """Whether each variable is an integer."""
        integer = np.zeros(self.linear.stop, bool)
        for block, count in self.blocks():
            integer[block.stop - count : block.stop] = True
        return integer

    def matches(self, in_rows: set[int], in_objectives: set[int]) -> bool:
        """Whether the blocks hold just the variables of the nonlinear rows and objectives."""
        both = set(self.both)
        return (in_rows, in_objectives) == (both.union(self.rows), both.union(self.objectives))


def standard_layout(
    size: int, in_rows: int, in_objectives: int, in_both: int, integers: tuple[int, ...]
) -> Layout:
    """AMPL's and Pyomo's, where `in_objectives` reaches to the last such variable."""
    end = max(in_rows, in_objectives)
    blocks = range(in_both), range(in_both, in_rows), range(in_rows, end), range(end, size)
    return Layout(*blocks, integers)


def jump_layout(
    size: int, in_rows: int, in_objectives: int, in_both: int, integers: tuple[int, ...]
) -> Layout:
    """JuMP's, where `in_objectives` is a plain count and the shorter middle block comes first."""
    end = in_rows + in_objectives - in_both
    if in_objectives > in_rows:
        rows, objectives = range(in_both, in_rows), range(in_rows, end)
    else:
        objectives, rows = range(in_both, in_objectives), range(in_objectives, end)
    return Layout(range(in_both), rows, objectives, range(end, size), integers)
