"""A problem's functions, and how they are called."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gpso_jax.problem.answers import Evaluation, ShapeError, columns, in_order, marked
from gpso_jax.problem.arguments import Arguments
from gpso_jax.problem.layout import Layout
from gpso_jax.problem.objectives import Objectives
from gpso_jax.problem.order import Order, in_written_order
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.pytree import Opaque, pytree, static, take
from gpso_jax.problem.ranges import Range, Residuals

__all__ = ["Call", "Evaluation", "Functions", "ShapeError", "in_order"]


@pytree
class Functions:
    """The objective, the constraints and their extra arguments."""

    arguments: Arguments
    ranges: tuple[Range, ...]
    fun: Opaque = static()
    ineq: Opaque = static()
    eq: Opaque = static()
    version: Any = static(default=None)
    """Changes with whatever the functions read beside their data; see `versions.py`."""
    key: Any = None
    """If they are stochastic and traced, the words of the key that precedes their arguments."""
    objectives: Objectives | None = static(default=None)
    """Set if `fun` gives several."""

    @classmethod
    def of(cls, fun: Any, ineq: Any, eq: Any, constraints: Any, args: Any) -> "Functions":
        """Check the user's functions and sort their arguments into data and constants."""
        if not callable(fun):
            raise TypeError(f"fun must be a function, not {fun!r}.")
        if not isinstance(constraints, list | tuple | Iterator | np.ndarray):
            constraints = () if constraints is None else (constraints,)
        return cls(
            arguments=Arguments.of(args if isinstance(args, tuple) else (args,)),
            ranges=tuple(map(Range.of, constraints)),
            fun=Opaque(fun),
            ineq=Opaque(_callables("ineq", ineq)),
            eq=Opaque(_callables("eq", eq)),
        )

    @property
    def args(self) -> tuple[Any, ...]:
        """The extra arguments as the user gave them."""
        return self.arguments.values

    @property
    def constants(self) -> tuple[Opaque | None, ...]:
        """The leaves of `args` that are not data."""
        return self.arguments.constants

    @property
    def guards(self) -> list[int]:
        """Which ranges have `keep_feasible`, in the order to ask them: the linear ones first."""
        guards = [index for index, constraint in enumerate(self.ranges) if constraint.guards]
        return sorted(guards, key=lambda index: self.ranges[index].fun is not None)

    def current(self) -> "Functions":
        """The functions with their arguments as they are now."""
        ranges = tuple(replace(each, args=each.args.current()) for each in self.ranges)
        return replace(self, arguments=self.arguments.current(), ranges=ranges)

    def bind(self, order: Order | None) -> "Call":
        """The functions with their arguments, in a form that can be sent to another process."""
        functions = self.fun.value, self.ineq.value, self.eq.value
        return Call(*functions, self.ranges, self.args, order, Layout(), self.objectives)

    def traced_call(self, order: Order | None) -> "Call":
        """`bind`, with the key if there is one."""
        if self.key is None:
            return self.bind(order)
        return self.bind(order).with_key(jax.random.wrap_key_data(self.key, impl="threefry2x32"))


class Call(NamedTuple):
    """Everything needed to evaluate one point (`batch=()`) or a batch of them.

    A host function may write into its argument, so each gets a copy of its own. The copy goes no
    deeper than `leaves`, because a label may be a pytree itself.
    """

    fun: Callable[..., Any]
    ineq: tuple[Callable[..., Any], ...]
    eq: tuple[Callable[..., Any], ...]
    ranges: tuple[Range, ...]
    args: tuple[Any, ...]
    order: Order | None
    """That of the space."""
    layout: Layout
    objectives: Objectives | None
    answers: Iterator[Any] | None = None
    """If `functions` have been called elsewhere, what they returned. They are then not called."""

    @property
    def functions(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        """Each function but the guards, in the order of their calls, with its extra arguments."""
        own = [(function, self.args) for function in (self.fun, *self.ineq, *self.eq)]
        ranges = [each for each in self.ranges if not each.guards]
        return own + [(each.fun.value, each.args.values) for each in ranges if each.fun]

    def __call__(
        self,
        xp: Any,
        point: Any,
        batch: tuple[int, ...],
        leaves: Sequence[Any] = (),
        returned: list[Any] | None = None,
    ) -> Outputs:
        """Call each function once, except for the guards. `returned` collects what they give."""
        returned = [] if returned is None else returned

        def call(function: Callable[..., Any]) -> Any:
            ask = partial(self._ask, xp, len(returned), batch, leaves)
            returned.append(ask(function, point, self.args))
            return returned[-1]

        def constraint(name: str, function: Callable[..., Any]) -> Any:
            part = call(function)
            if part is None and xp is not np:
                raise ShapeError("A constraint function returned None; is a `return` missing?")
            return columns(xp, name, [part], batch)

        first = call(self.fun)
        read = in_order if self.objectives is None else self.objectives.outputs
        answer = read(xp, first if isinstance(first, Evaluation) else Evaluation(first), batch)
        ineq = [answer.ineq, *(constraint("ineq", function) for function in self.ineq)]
        eq = [answer.eq, *(constraint("eq", function) for function in self.eq)]
        for index, each in enumerate(self.ranges):
            if not each.guards:
                residuals = self.guard(index, xp, point, batch, leaves)
                ineq.append(residuals.ineq)
                eq.append(residuals.eq)
        return answer._replace(ineq=side_by_side(xp, ineq), eq=side_by_side(xp, eq))

    def with_key(self, key: Any) -> "Call":
        """For stochastic functions, which all get the same key or seed."""
        return self._replace(args=(key, *self.args))

    def guard(
        self, index: int, xp: Any, point: Any, batch: tuple[int, ...], leaves: Sequence[Any] = ()
    ) -> Residuals:
        """Call one of SciPy's constraints, such as one that has `keep_feasible`."""
        own = self if self.ranges[index].fun else self._replace(answers=None)
        ask = partial(own._ask, xp, f"range {index}", batch, leaves)
        return self.ranges[index].residuals(xp, point, batch, ask)

    def _ask(
        self,
        xp: Any,
        name: int | str,
        batch: tuple[int, ...],
        leaves: Sequence[Any],
        function: Callable[..., Any],
        point: Any,
        args: tuple[Any, ...],
    ) -> Any:
        """One function's answer, with the lists of a batch marked as rows or columns."""

        def ask_one() -> Any:
            first = self.own_copy(take(point, slice(1)), ())
            try:
                return function(first, *args)
            except Exception:
                if xp is np:
                    raise
                return None  # A traced function may count on the size of its batch.

        if self.answers is None:
            answer = function(self.own_copy(point, leaves), *args)
        else:
            answer = next(self.answers)
        return marked(answer, batch[0], self.layout, name, ask_one) if batch else answer

    def own_copy(self, point: Any, leaves: Sequence[Any]) -> Any:
        """A copy of the point that a function may write into."""
        kept = set(map(id, leaves))
        copy = jax.tree.map(_copy, point, is_leaf=lambda node: id(node) in kept)
        return in_written_order(copy, self.order)


def with_guards(xp: Any, answer: Outputs, guards: Sequence[Residuals]) -> Outputs:
    """An answer with the values of the guards.

    The kept inequalities come last, and the first guard's last of all. So their places are known
    at a point where no other function is called.
    """
    ineq = [answer.ineq, *(each.ineq for each in guards), *(each.kept for each in guards[::-1])]
    eq = [answer.eq, *(guard.eq for guard in guards)]
    return answer._replace(ineq=side_by_side(xp, ineq), eq=side_by_side(xp, eq))


def side_by_side(xp: Any, parts: Sequence[Any]) -> Any:
    """Arrays of columns as one."""
    filled = [part for part in parts if part.shape[-1]] or parts[:1]
    return filled[0] if len(filled) == 1 else xp.concatenate(filled, -1)


def _copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _callables(name: str, given: Any) -> tuple[Callable[..., Any], ...]:
    functions = () if given is None else given if isinstance(given, list | tuple) else (given,)
    if not all(map(callable, functions)):
        raise TypeError(f"{name} must be a function or a list of functions, not {given!r}.")
    return tuple(functions)
