"""Carrying several objectives through an evaluation that is made for one.

Each objective f travels as two inequalities that always hold, min(f, 0) and min(−f, 0), whose
difference is exactly f. So workers, guards, failures and the ranking by feasibility work as they
do for any problem. The value itself is the number of objectives, or NaN if one is not finite.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.answers import Evaluation, ShapeError, columns, marked
from gpso_jax.problem.functions import side_by_side
from gpso_jax.problem.layout import ByColumn, Layout
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import Opaque, take

FEWEST, MOST = 2, 5
"""Beyond five objectives nearly every point is non-dominated, and dominance guides no search."""


class Carrier(NamedTuple):
    """The user's `fun`, with its objectives in the first inequalities."""

    fun: Callable[..., Any]
    host: bool
    vectorized: bool
    names: tuple[str, ...] | None
    expected: int | None
    """How many objectives the user's other arguments speak of."""
    room: int | None
    """Zeros stand for further objectives up to this number."""

    def __hash__(self) -> int:
        return hash(Opaque(self.fun))

    def __call__(self, point: Any, *args: Any) -> Any:
        xp: Any = np if self.host else jnp
        batch = jax.tree.leaves(point)[0].shape[:1] if self.vectorized else ()
        returned = self.fun(point, *args)
        if batch:
            ask_one = lambda: self.fun(take(point, slice(1)), *args)  # noqa: E731
            returned = marked(returned, batch[0], Layout(), "fun", ask_one)
        answer = returned if isinstance(returned, Evaluation) else Evaluation(returned)
        if self.host and answer.value is None:
            return returned
        values = xp.asarray(columns(xp, "fun", self._listed(answer.value), batch))
        count, finite = values.shape[-1], xp.isfinite(values)
        if self.host and count == 1 and not finite.any():  # One NaN stands for all.
            return answer._replace(value=values[..., 0])
        self._check(count)
        padding = xp.zeros((*batch, (self.room or count) - count), values.dtype)
        values = side_by_side(xp, [xp.where(finite, values, 0), padding])
        own = columns(xp, "ineq", answer.ineq, batch)
        return Evaluation(
            value=xp.where(finite.all(-1), float(count), np.nan),
            ineq=side_by_side(xp, [xp.minimum(values, 0), xp.minimum(-values, 0), own]),
            eq=answer.eq,
        )

    def _listed(self, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        if self.names is None or not set(self.names) <= values.keys():
            raise ShapeError(
                f"fun gave a dict of {list(values)}. Pass names= with the keys that are "
                "objectives, or return a list."
            )
        return ByColumn(values[name] for name in self.names)

    def _check(self, count: int) -> None:
        if not FEWEST <= count <= MOST:
            advice = "For one, use minimize or maximize." if count < FEWEST else ""
            raise ShapeError(
                f"fun must give {FEWEST} to {MOST} objectives for each point, not {count}. {advice}"
            )
        if self.expected not in (None, count):
            raise ShapeError(
                f"fun gave {count} objectives, but names= or maximize= has {self.expected}."
            )


def carrying(
    problem: Problem, names: tuple[str, ...] | None, expected: int | None, room: int | None
) -> Problem:
    """A problem whose `fun` gives several objectives, as one that the step can evaluate."""
    fun = Carrier(problem.fun, problem.host, problem.vectorized, names, expected, room)
    known = problem.known_counts
    return problem.changed(
        functions=replace(problem.functions, fun=Opaque(fun)),
        known_counts=(known[0] + 2 * room, known[1]) if known and room else None,
    )


def unpacked(answer: Any, room: int) -> tuple[jax.Array, jax.Array]:
    """The objectives and the true inequalities of a batch."""
    ineq = answer.ineq
    if ineq.shape[1] < 2 * room:  # No call of a host function has succeeded yet.
        return jnp.zeros((len(ineq), room), ineq.dtype), ineq[:, :0]
    values = ineq[:, :room] - ineq[:, room : 2 * room]
    return jnp.where(jnp.isnan(values), 0, values), ineq[:, 2 * room :]
