"""Several objectives: how the user describes them, and how a function's answer is read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpso_jax.problem.answers import Evaluation, ShapeError, columns, is_missing
from gpso_jax.problem.layout import ByColumn
from gpso_jax.problem.outputs import Outputs

FEWEST, MOST = 2, 5
"""Beyond five objectives nearly every point is non-dominated, and dominance guides no search."""


class Objectives(NamedTuple):
    """The objectives of a problem that has several."""

    given_names: tuple[str, ...] | None
    senses: bool | tuple[bool, ...]
    """Whether larger is better, for all or for each."""
    count: int | None  # type: ignore[assignment]
    """How many there are; None until the function has shown it."""

    @classmethod
    def of(cls, names: Any, maximize: Any, argument: str = "names") -> "Objectives":
        """Check the user's description. `argument` is what the caller calls `names`."""
        senses = np.asarray(maximize)
        if senses.dtype != bool or senses.ndim > 1:
            raise TypeError(f"maximize must be True, False or a list of them, not {maximize!r}.")
        lengths = set(senses.shape)
        if names is not None:
            names = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
            if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
                raise TypeError(f"{argument} must be a list of different strings, not {names!r}.")
            lengths.add(len(names))
        if len(lengths) > 1 or not all(FEWEST <= length <= MOST for length in lengths):
            raise ValueError(
                f"{argument}= and a list for maximize= need an entry for each of {FEWEST} to "
                f"{MOST} objectives, but have {' and '.join(map(str, sorted(lengths)))}."
            )
        flags = tuple(senses.tolist()) if senses.ndim else bool(senses)
        return cls(names, flags, max(lengths, default=None))

    @property
    def maximize(self) -> tuple[bool, ...]:
        """For each objective. While their number is unknown, it is taken to be the fewest."""
        if isinstance(self.senses, tuple):
            return self.senses
        return (self.senses,) * (self.count or FEWEST)

    @property
    def names(self) -> tuple[str, ...]:
        """What tables and plots call them."""
        return self.given_names or tuple(f"f{i + 1}" for i in range(len(self.maximize)))

    def outputs(self, xp: Any, answer: Evaluation, batch: tuple[int, ...]) -> Outputs:
        """An answer as float arrays. In plain Python, one NaN or None stands for all objectives."""
        given = np.nan if xp is np and is_missing(answer.value) else self._by_name(answer.value)
        values = xp.asarray(columns(xp, "fun", given, batch))
        count = values.shape[-1]
        if not (xp is np and count == 1 and not np.isfinite(values).any()):
            self._check(count)
        ineq, eq = columns(xp, "ineq", answer.ineq, batch), columns(xp, "eq", answer.eq, batch)
        return Outputs(values, ineq, eq)

    def _by_name(self, values: Any) -> Any:
        """The objectives in the order of their names, if the answer has names of its own."""
        is_dict = isinstance(values, Mapping)
        by_name = values._asdict() if hasattr(values, "_asdict") else values
        fields = getattr(getattr(values, "dtype", None), "names", None)
        carried = list(by_name.keys() if hasattr(by_name, "keys") else fields or ())
        shared = [name for name in self.given_names or () if name in carried]
        if shared and len(shared) == len(self.given_names or ()):
            return ByColumn(by_name[name] for name in shared)
        if shared or is_dict:
            raise ShapeError(
                f"fun gave a {type(values).__name__} of {carried}. Pass names= with the keys that "
                "are objectives, or return a list."
            )
        return values

    def _check(self, count: int) -> None:
        if not FEWEST <= count <= MOST:
            advice = "For one, use minimize or maximize." if count < FEWEST else ""
            raise ShapeError(
                f"fun must give {FEWEST} to {MOST} objectives for each point, not {count}. {advice}"
            )
        if self.count not in (None, count):
            raise ShapeError(
                f"fun gave {count} objectives, but names= or maximize= has {self.count}."
            )
