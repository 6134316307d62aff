"""The description of what to optimize."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.answers import info_of
from gpso_jax.problem.bounds import warn_if_ambiguous
from gpso_jax.problem.functions import Evaluation, Functions, with_guards
from gpso_jax.problem.objectives import Objectives
from gpso_jax.problem.options import (
    bounds_in,
    check_takes_key,
    count_of,
    counts_of,
    is_real,
    limits,
    timeout_of,
)
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.pytree import float_type, is_traced, take
from gpso_jax.problem.space import Space
from gpso_jax.problem.tracing import trace

_DATA = ("functions", "space", "tolerance", "optimum")
_STATIC = (
    "maximize",
    "vectorized",
    "host",
    "autodiff",
    "batch_size",
    "on_error",
    "name",
    "dtype",
    "known_counts",
    "guarded",
    "stochastic",
    "timeout",
    "retries",
)


@jax.tree_util.register_pytree_node_class
class Problem:
    """An objective over a space, with its constraints.

    A problem is a pytree: bounds, tolerances and `args` are data and the functions are static, so
    new data does not recompile.

    Args:
        fun: `fun(point, *args)` gives a number or an `Evaluation`.
        space: A pytree of `Real`, `Integer`, `Binary` and `Choice`, whose structure the point
            shares. A list of `(low, high)` pairs, or SciPy's `Bounds`, gives a flat vector.
        ineq: A function like `fun`, or a list of them, whose values must be ≤ 0.
        eq: The same, for values that must be 0.
        constraints: SciPy's constraint objects or dicts. They do not receive `args`.
        integrality: Which entries of a flat vector are whole numbers.
        args: Extra arguments. Numbers and arrays are data; anything else is static.
        maximize: Whether larger values are better.
        tolerance: How far a feasible point may miss a constraint, or a pair for `ineq` and `eq`.
            The default is 1e-6 in float64 and 1e-4 in float32. A host problem is searched in
            float64 outside `jit`.
        vectorized: The functions take a batch, with points along the first axis of each leaf.
        host: The functions are plain Python, which JAX must not trace.
        autodiff: Let the solver differentiate the functions in place of finite differences.
        batch_size: Evaluate at most this many points at once, to bound the memory they need.
        on_error: When a host function raises: "raise", or "skip" to count it and rank it last.
        constraint_counts: How many inequalities and equalities a host function gives. Only needed
            inside `jit` or `sweep`, where finding out costs an evaluation.
        stochastic: Calls differ at one point, and their mean counts. The functions are called as
            `fun(point, key, *args)`, and a host function gets an integer seed for a key.
        timeout: A host call that takes more seconds than this is ended, and counts as a failure.
        retries: A host call that raises or times out is made up to this many more times. Each
            call counts as an evaluation.
        name: A name for reports.
        optimum: The known optimal value, for reports. No solver sees it, nor the name.

    >>> from gpso_jax import Real
    >>> problem = Problem(lambda x: x**2, Real(-1, 3), ineq=lambda x: 1 - x)
    >>> print(problem.evaluate(2.0).value)
    4.0
    """

    space: Space
    tolerance: Any
    dtype: np.dtype
    _given: tuple[Any, Any, Any] | None = None
    _wide: dict[str, Any] | None = None
    """A host problem's `limits` in 64 bits. Like `_given`, it is lost when JAX rebuilds it."""

    def __init__(
        self,
        fun: Callable[..., Any],
        space: Any,
        *,
        ineq: Any = None,
        eq: Any = None,
        constraints: Any = None,
        integrality: Any = None,
        args: Any = (),
        maximize: bool = False,
        tolerance: Any = None,
        vectorized: bool = False,
        host: bool = False,
        autodiff: bool = False,
        batch_size: int | None = None,
        on_error: str = "raise",
        constraint_counts: tuple[int, int] | None = None,
        stochastic: bool = False,
        timeout: float | None = None,
        name: str | None = None,
        optimum: Any = None,
        retries: int = 0,
    ) -> None:
        if host and autodiff:
            raise ValueError("autodiff=True needs functions that JAX can trace, not host=True.")
        if on_error not in ("raise", "skip"):
            raise ValueError(f'on_error must be "raise" or "skip", not {on_error!r}.')
        if on_error == "skip" and not host:
            raise ValueError('on_error="skip" needs host=True; a traced function fails with NaN.')
        if optimum is not None and (np.ndim(optimum) or not is_real(optimum)):
            raise ValueError(f"optimum must be the optimal value, a number, not {optimum!r}.")
        self.functions = Functions.of(fun, ineq, eq, constraints, args)
        self.stochastic, self.timeout = bool(stochastic), timeout_of(timeout, host)
        self.retries = count_of("retries", retries, least=0)
        if self.retries and not host:
            raise ValueError("retries= needs host=True; a traced function always gives the same.")
        if stochastic:
            others = self.functions.ineq.value + self.functions.eq.value
            check_takes_key(fun, len(self.functions.args), others)
        if stochastic and not host:
            self.functions = replace(self.functions, key=np.zeros(2, np.uint32))
        space = list(space) if isinstance(space, Iterator) else space
        warn_if_ambiguous(space)
        self._given = None if isinstance(space, Space) else (space, integrality, tolerance)
        self._wide = None
        if host and self._given and not is_traced((bounds_in(space), tolerance)):
            with working_in(np.float64):
                self._wide = limits(space, integrality, tolerance, host)
        try:
            vars(self).update(limits(space, integrality, tolerance, host))
        except ValueError:
            if self._wide is None:
                raise
            vars(self).update(self._wide)  # Only a search inside `jit` needs JAX's own precision.
        self.optimum = optimum
        self.maximize, self.vectorized = bool(maximize), bool(vectorized)
        self.host, self.autodiff = bool(host), bool(autodiff)
        self.batch_size = None if batch_size is None else count_of("batch_size", batch_size)
        self.on_error, self.name = on_error, name
        self.known_counts = None if constraint_counts is None else counts_of(constraint_counts)
        self.guarded = bool(self.functions.guards)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Split into data and static parts."""
        return [getattr(self, n) for n in _DATA], tuple(getattr(self, n) for n in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], data: Any) -> "Problem":
        """Undo `tree_flatten`."""
        problem = object.__new__(cls)
        vars(problem).update(zip(_DATA + _STATIC, (*data, *static), strict=True))
        return problem

    def __repr__(self) -> str:
        name = "" if self.name is None else f"{self.name!r}, "
        sense = "maximize" if self.maximize else "minimize"
        integers = self.space.integer.sum()
        return f"Problem({name}{sense}, {self.space.size} variables, {integers} of them discrete)"

    @property
    def fun(self) -> Callable[..., Any]:
        """The objective as it was given."""
        return self.functions.fun.value

    @property
    def args(self) -> tuple[Any, ...]:
        """The extra arguments of the functions."""
        return self.functions.args

    @property
    def objectives(self) -> Objectives | None:
        """The objectives, if there are several."""
        return self.functions.objectives

    def with_objectives(self, objectives: Objectives | None) -> "Problem":
        """The problem whose `fun` gives these objectives."""
        return self.changed(functions=replace(self.functions, objectives=objectives))

    def evaluate(self, point: Any, key: Any = None) -> Evaluation:
        """The objective and all constraints at one point; if stochastic, under a key or seed."""
        if (key is None) == self.stochastic:
            raise TypeError("evaluate takes a key if, and only if, the problem is stochastic.")
        xp: Any = np if self.host else jnp
        leaves = self.space.structure.flatten_up_to(point)
        if self.vectorized:
            leaves = [xp.asarray(leaf)[None] for leaf in leaves]
        elif not self.host:
            leaves = [jnp.asarray(leaf) for leaf in leaves]
        call = self.functions.bind(self.space.order)
        if key is not None:
            is_seed = isinstance(key, int | np.integer) and not self.host
            call = call.with_key(jax.random.key(key) if is_seed else key)

        def everything() -> Evaluation:
            given = (xp, self.space.point(leaves), (1,) if self.vectorized else (), leaves)
            guards = [call.guard(index, *given) for index in self.functions.guards]
            returned: list[Any] = []
            answer = with_guards(xp, call(*given, returned), guards)
            info = info_of(returned[0], 0 if self.vectorized else None)
            return Evaluation(*(take(answer, 0) if self.vectorized else answer), info)

        if self.host:
            return everything()
        whole = any(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in leaves)
        with trace.full_precision():
            return trace.eagerly(everything) if whole else everything()

    def changed(self, **fields: Any) -> "Problem":
        """A copy with some attributes replaced, unchecked."""
        problem = copy.copy(self)
        vars(problem).update(fields)
        return problem


def no_function(*arguments: Any) -> None:
    """Stands for the objective where the user gives only a space, and evaluates its points."""
    raise TypeError("This state was made from a space, so it has no function. Use ask and tell.")


def without_functions(problem: Problem) -> Problem:
    """What the parts of a step that evaluate nothing need, so that problems can share them."""
    calling = {"vectorized": False, "batch_size": None, "on_error": "raise", "timeout": None}
    return problem.changed(functions=None, retries=0, **calling)


def for_solver(problem: Problem) -> Problem:
    """The problem as solvers get it: in the current precision, without name or optimum."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, not {problem!r}.")
    changes: dict[str, Any] = {"name": None, "optimum": None}
    if not problem.host:
        changes["functions"] = trace.current(problem.functions, problem.space)
    if problem._wide is not None and float_type() == np.float64 != problem.dtype:
        changes |= problem._wide
    elif problem.dtype != float_type():
        if problem._given is None:
            raise ValueError(
                f"This problem was built in {problem.dtype}, but JAX now works in {float_type()}. "
                "Set jax_enable_x64 before building it."
            )
        changes |= limits(*problem._given, problem.host)
    return problem.changed(**changes)


def python_precision(problem: Any) -> np.dtype | None:
    """The float type in which to search a host problem outside `jit`; None for any other."""
    if not isinstance(problem, Problem) or not problem.host:
        return None
    return problem.dtype if problem._wide is None else np.dtype(np.float64)
