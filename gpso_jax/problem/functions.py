"""A problem's functions, and the one place where their answers are checked and put in order."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gpso_jax.problem.pytree import Opaque, float_type, is_numeric, is_traced, pytree, static


class Evaluation(NamedTuple):
    """What `fun` may return when one simulation gives the objective and the constraints.

    The point is feasible if `ineq` ≤ 0 and `eq` = 0, within the problem's tolerance. Each is a
    number, an array, or a list or dict of them.
    """

    value: Any
    ineq: Any = None
    eq: Any = None


@pytree
class Range:
    """One of SciPy's constraints: `lower ≤ fun(x) ≤ upper`, or `lower ≤ matrix @ x ≤ upper`."""

    matrix: Any
    lower: Any
    upper: Any
    args: Any
    fun: Opaque | None = static()
    sides: tuple[tuple[bool, bool, bool], ...] = static()
    """For each row: whether it has a lower bound, an upper bound, or is an equality."""

    @classmethod
    def of(cls, constraint: Any) -> "Range":
        """Read a `LinearConstraint`, `NonlinearConstraint`, `Bounds` or constraint dict."""
        matrix, fun, args = getattr(constraint, "A", None), getattr(constraint, "fun", None), ()
        if (
            isinstance(constraint, dict)
            and constraint.get("type") in ("eq", "ineq")
            and "fun" in constraint
        ):
            fun, args = constraint["fun"], tuple(constraint.get("args", ()))
            limits = (0.0, 0.0 if constraint["type"] == "eq" else np.inf)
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
        sides = np.stack([np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal, equal], 1)
        if matrix is not None:
            dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
            matrix = np.atleast_2d(np.asarray(dense, float))
        function = None if fun is None else Opaque(fun)
        return cls(matrix, lower, upper, args, function, tuple(map(tuple, sides.tolist())))

    def residuals(self, xp: Any, point: Any, batch: tuple[int, ...]) -> tuple[Any, Any]:
        """The inequalities and equalities at a point."""
        if self.fun is not None:
            body = self.fun.value(point, *self.args)
        elif self.matrix is None:
            body = point
        elif getattr(point, "shape", None) == (*batch, self.matrix.shape[1]):
            body = (point[..., None, :] * xp.asarray(self.matrix)[(None,) * len(batch)]).sum(-1)
        else:
            raise ShapeError(
                f"A LinearConstraint of shape {self.matrix.shape} needs a space that is one "
                f"vector of length {self.matrix.shape[1]}."
            )
        body = _columns(xp, "A constraint", body, batch)
        count = body.shape[-1]
        if len(self.sides) not in (1, count):
            raise ShapeError(f"A constraint gives {count} values for {len(self.sides)} bounds.")
        below, above, equal = np.broadcast_to(self.sides, (count, 3)).T
        lower, upper = (xp.broadcast_to(b, body.shape) for b in (self.lower, self.upper))
        ineq = [lower[..., below] - body[..., below], body[..., above] - upper[..., above]]
        return xp.concatenate(ineq, -1), body[..., equal] - upper[..., equal]


@pytree
class Functions:
    """The objective, the constraints and their extra arguments."""

    data: tuple[Any, ...]
    """The leaves of `args`, with None for those that are not numbers or arrays."""
    ranges: tuple[Range, ...]
    constants: tuple[Opaque | None, ...] = static()
    structure: Any = static()
    fun: Opaque = static()
    ineq: Opaque = static()
    eq: Opaque = static()

    @classmethod
    def of(cls, fun: Any, ineq: Any, eq: Any, constraints: Any, args: Any) -> "Functions":
        """Check the user's functions and sort their arguments into data and constants."""
        if not callable(fun):
            raise TypeError(f"fun must be a function, not {fun!r}.")
        if not isinstance(constraints, list | tuple):
            constraints = () if constraints is None else (constraints,)
        args = args if isinstance(args, tuple) else (args,)
        try:
            leaves, structure = jax.tree.flatten(args)
        except (TypeError, ValueError):  # A dict whose keys cannot be sorted.
            leaves, structure = jax.tree.flatten(args, is_leaf=lambda node: node is not args)
        functions = cls(
            data=tuple(leaf if is_numeric(leaf) else None for leaf in leaves),
            ranges=tuple(map(Range.of, constraints)),
            constants=tuple(None if is_numeric(leaf) else Opaque(leaf) for leaf in leaves),
            structure=structure,
            fun=Opaque(fun),
            ineq=Opaque(_callables("ineq", ineq)),
            eq=Opaque(_callables("eq", eq)),
        )
        # Not a field, so it lasts until JAX rebuilds the tree. A host function then gets the very
        # lists and dicts that were given, which it may use as a log or a cache.
        vars(functions)["given"] = args
        return functions

    @property
    def args(self) -> tuple[Any, ...]:
        """The extra arguments as the user gave them."""
        if "given" in vars(self):
            return vars(self)["given"]
        pairs = zip(self.data, self.constants, strict=True)
        return jax.tree.unflatten(self.structure, [d if c is None else c.value for d, c in pairs])

    def bind(self) -> "Call":
        """The functions with their arguments, in a form that can be sent to another process."""
        return Call(self.fun.value, self.ineq.value, self.eq.value, self.ranges, self.args)


class Call(NamedTuple):
    """Everything needed to evaluate a point."""

    fun: Callable[..., Any]
    ineq: tuple[Callable[..., Any], ...]
    eq: tuple[Callable[..., Any], ...]
    ranges: tuple[Range, ...]
    args: tuple[Any, ...]

    def __call__(
        self, xp: Any, point: Any, batch: tuple[int, ...], leaves: Sequence[Any] = ()
    ) -> Evaluation:
        """Call each function once, on one point (`batch=()`) or on a batch of them.

        A host function may write into its argument, so each gets a copy of its own. The copy goes
        no deeper than `leaves`, because a label may be a pytree itself.
        """
        kept = set(map(id, leaves))

        def own() -> Any:
            return jax.tree.map(_copy, point, is_leaf=lambda node: id(node) in kept)

        answer = self.fun(own(), *self.args)
        value, ineq, eq = answer if isinstance(answer, Evaluation) else Evaluation(answer)
        ineq = [ineq, *(function(own(), *self.args) for function in self.ineq)]
        eq = [eq, *(function(own(), *self.args) for function in self.eq)]
        if any(part is None for part in ineq[1:] + eq[1:]):
            raise ShapeError("A constraint function returned None; is a `return` missing?")
        for constraint in self.ranges:
            inequalities, equalities = constraint.residuals(xp, own(), batch)
            ineq.append(inequalities)
            eq.append(equalities)
        return in_order(xp, Evaluation(value, ineq, eq), batch)


class ShapeError(ValueError):
    """A function's answer has the wrong form. Unlike a failed simulation, it is never skipped."""


def in_order(xp: Any, answer: Evaluation, batch: tuple[int, ...]) -> Evaluation:
    """An answer as float arrays: the value of shape `batch`, constraints with one more axis."""
    value = _numbers(xp, "The objective", answer.value, kinds="biuf")
    if value.shape not in (batch, (*batch, 1)):
        raise ShapeError(
            f"The objective must give one value per point: expected shape {batch}, "
            f"got {value.shape}. To return constraints as well, use Evaluation(value, ineq, eq)."
        )
    return Evaluation(
        value.reshape(batch),
        _columns(xp, "ineq", answer.ineq, batch),
        _columns(xp, "eq", answer.eq, batch),
    )


def _copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _callables(name: str, given: Any) -> tuple[Callable[..., Any], ...]:
    functions = () if given is None else given if isinstance(given, list | tuple) else (given,)
    if not all(map(callable, functions)):
        raise TypeError(f"{name} must be a function or a list of functions, not {given!r}.")
    return tuple(functions)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, complex)


def _numbers(xp: Any, name: str, answer: Any, kinds: str) -> Any:
    try:
        array = None if answer is None else xp.asarray(answer)
    except (TypeError, ValueError):
        array = None
    if array is not None and array.dtype == object and all(map(_is_number, array.flat)):
        array = array.astype(np.float64)  # Fractions, decimals and long integers.
    # Kind "V" is how NumPy sees bfloat16.
    if array is None or array.dtype.kind not in kinds + "V":
        hint = " Write a ≤ b as a - b." if array is not None and array.dtype == bool else ""
        raise ShapeError(f"{name} must give real numbers, not {answer!r}.{hint}")
    return array.astype(np.float64 if xp is np else float_type())


def _columns(xp: Any, name: str, answer: Any, batch: tuple[int, ...]) -> Any:
    columns = []
    for leaf in jax.tree.leaves(answer):
        array = _numbers(xp, name, leaf, kinds="iuf")
        if array.shape[: len(batch)] != batch:
            raise ShapeError(
                f"{name} must give one row per point: expected shape ({batch[0]}, …), "
                f"got {array.shape}."
            )
        if array.size:
            columns.append(array.reshape(*batch, -1))
    return xp.concatenate(columns, -1) if columns else np.zeros((*batch, 0), float_type())
