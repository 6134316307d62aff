"""SciPy's constraints."""

from typing import Any, NamedTuple

import numpy as np

from gpso_jax.problem.answers import ShapeError, columns
from gpso_jax.problem.arguments import Arguments
from gpso_jax.problem.order import as_lists
from gpso_jax.problem.pytree import Opaque, is_traced, pytree, static


class Residuals(NamedTuple):
    """A constraint's values, with the columns along the last axis."""

    ineq: Any
    eq: Any
    kept: Any
    """The inequalities that `keep_feasible` marks, which are not in `ineq`."""


@pytree
class Range:
    """One of SciPy's constraints: `lower ≤ fun(x) ≤ upper`, or `lower ≤ matrix @ x ≤ upper`."""

    matrix: Any
    lower: Any
    upper: Any
    args: Arguments
    fun: Opaque | None = static()
    sides: tuple[tuple[bool, bool, bool, bool], ...] = static()
    """For each row: whether it has a lower bound, an upper bound, is an equality, is kept."""

    @classmethod
    def of(cls, constraint: Any) -> "Range":
        """Read a `LinearConstraint`, `NonlinearConstraint`, `Bounds` or constraint dict."""
        matrix, fun, args = getattr(constraint, "A", None), getattr(constraint, "fun", None), ()
        kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
        if kind in ("eq", "ineq") and callable(constraint.get("fun")):
            fun, args = constraint["fun"], constraint.get("args", ())
            limits = (0.0, 0.0 if kind == "eq" else np.inf)
        elif hasattr(constraint, "lb") and hasattr(constraint, "ub"):
            limits = (constraint.lb, constraint.ub)
        else:
            raise TypeError(
                "constraints= takes SciPy's LinearConstraint, NonlinearConstraint, Bounds or "
                f"dicts, not {constraint!r}. Pass plain functions as ineq= or eq=."
            )
        if is_traced(limits):
            raise TypeError("The limits of a SciPy constraint cannot be traced; use ineq= or eq=.")
        lower, upper = np.broadcast_arrays(*(np.ravel(np.asarray(b, float)) for b in limits))
        if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise ValueError(f"No value lies between a constraint's lb={lower} and ub={upper}.")
        equal = lower == upper
        below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        # As in SciPy, an equality is never kept.
        kept = np.ravel(getattr(constraint, "keep_feasible", False)).astype(bool) & (below | above)
        sides = np.stack(np.broadcast_arrays(below, above, equal, kept), 1)
        if matrix is not None:
            dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
            matrix = np.atleast_2d(np.asarray(dense, float))
        spread = np.iterable(args) and not isinstance(args, str)
        arguments = Arguments.of(tuple(args) if spread else (args,))
        function = None if fun is None else Opaque(fun)
        return cls(matrix, lower, upper, arguments, function, tuple(map(tuple, sides.tolist())))

    @property
    def guards(self) -> bool:
        """Whether no other function may be called at a point that this rules out."""
        return any(kept for *_, kept in self.sides)

    def residuals(self, xp: Any, point: Any, batch: tuple[int, ...], ask: Any) -> Residuals:
        """The inequalities and equalities at a point. `ask(fun, point, args)` makes the call."""
        if self.fun is not None:
            body = ask(self.fun.value, point, self.args.values)
            if body is None and xp is not np:
                raise ShapeError("A constraint function returned None; is a `return` missing?")
        elif self.matrix is None:
            body = ask(lambda own: own, point, ())
        elif getattr(point, "shape", None) == (*batch, self.matrix.shape[1]):
            body = (point[..., None, :] * xp.asarray(self.matrix)[(None,) * len(batch)]).sum(-1)
        else:
            raise ShapeError(
                f"A LinearConstraint of shape {self.matrix.shape} needs a space that is one "
                f"vector of length {self.matrix.shape[1]}."
            )
        if len(self.sides) > 1:  # Each limit goes with the value that was written in its place.
            body = as_lists(body)
        body = columns(xp, "A constraint", [body], batch)
        if xp is np and np.isnan(body).all() and len(self.sides) > 1:  # One NaN stands for all.
            body = np.full((*batch, len(self.sides)), np.nan)
        count = body.shape[-1]
        if len(self.sides) not in (1, count):
            raise ShapeError(f"A constraint gives {count} values for {len(self.sides)} bounds.")
        below, above, equal, kept = np.broadcast_to(self.sides, (count, 4)).T
        lower, upper = (xp.broadcast_to(b, body.shape) for b in (self.lower, self.upper))

        def inequalities(rows: np.ndarray) -> Any:
            low, high = below & rows, above & rows
            sides = [lower[..., low] - body[..., low], body[..., high] - upper[..., high]]
            return xp.concatenate(sides, -1)

        equalities = body[..., equal] - upper[..., equal]
        return Residuals(inequalities(~kept), equalities, inequalities(kept))
