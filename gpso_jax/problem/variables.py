"""The kinds of variable. Their bounds are checked when a `Problem` gives them a name."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

Shape = int | tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Real:
    """Real numbers from `low` to `high`, both included.

    Bounds may be arrays, which broadcast with each other and with `shape`. With `log=True` the
    search treats every decade alike. With `step`, only `low` plus its multiples are taken.

    >>> space = {"rate": Real(1e-6, 1, log=True), "weights": Real(-1, 1, shape=(2, 3))}
    """

    low: Any
    high: Any
    shape: Shape = ()
    log: bool = False
    step: Any = None


@dataclass(frozen=True, eq=False)
class Integer:
    """Whole numbers from `low` to `high`, both included. Fractional bounds are rounded inward."""

    low: Any
    high: Any
    shape: Shape = ()


class Binary(Integer):
    """The integers 0 and 1."""

    def __init__(self, shape: Shape = ()) -> None:
        super().__init__(0, 1, shape)


@dataclass(frozen=True, eq=False)
class Choice:
    """One of `values`: numbers, or with `host=True` any objects.

    The search treats numbers as neighbours in order of size, and other labels in the order given.
    """

    values: Iterable[Any]

    def __post_init__(self) -> None:
        if isinstance(self.values, str | set | frozenset) or not isinstance(self.values, Iterable):
            if not (isinstance(self.values, set | frozenset) and self._sortable()):
                raise TypeError(f"Choice takes a list of values, not {self.values!r}.")
            object.__setattr__(self, "values", sorted(self.values))
        object.__setattr__(self, "values", tuple(self.values))

    def _sortable(self) -> bool:
        # A set's own order changes between processes, which would change the results.
        return any(all(isinstance(v, kind) for v in self.values) for kind in (str, int | float))


Variable = Real | Integer | Choice
