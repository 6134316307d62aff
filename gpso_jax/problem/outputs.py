"""What the evaluation of a batch of points gave, in the one form that searchers read."""

from typing import Any, NamedTuple


class Outputs(NamedTuple):
    """Float arrays with a row for each point. NaN stands for a value that was not given."""

    value: Any
    """The objective with the user's sign. With several objectives it has a column for each."""
    ineq: Any
    eq: Any

    @property
    def counts(self) -> tuple[int, int]:
        """How many inequalities and equalities there are."""
        return self.ineq.shape[-1], self.eq.shape[-1]
