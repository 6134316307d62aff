"""From the user's functions to the program that evaluates a batch."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jax.sharding import get_abstract_mesh, use_abstract_mesh

from gpso_jax.backend.sums import with_folded_sums
from gpso_jax.problem.answers import info_of
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.functions import Functions
from gpso_jax.problem.order import Order
from gpso_jax.problem.space import Space
from gpso_jax.problem.tracing import mistakes
from gpso_jax.problem.tracing.integers import without_wrapping
from gpso_jax.problem.tracing.lookups import lookups, out_of_range
from gpso_jax.problem.tracing.programs import detached, outline, refresh, varying_outputs
from gpso_jax.problem.tracing.readings import Sources
from gpso_jax.problem.tracing.versions import versioned


class Task(NamedTuple):
    """Which of the functions to call, and how."""

    batch: tuple[int, ...]
    order: Order | None
    guard: int | None = None
    """One constraint with `keep_feasible`; None stands for all other functions."""


class _Form(NamedTuple):
    """The inputs of a trace, without their values."""

    task: Task
    data: tuple[Any, ...]
    points: tuple[Any, ...]
    structure: Any
    mesh: Any
    """That of an enclosing `shard_map`, which the types in a program mention."""


def current(functions: Functions, space: Space | None = None) -> Functions:
    """Traceable functions as they are now, so that no stale program is run for them.

    Functions that already have a version need no `space`.
    """
    variables = functions.version and functions.version.variables
    if space is not None:
        variables = tuple(slot.shape for slot in space.slots)
    functions = functions.current()
    _refreshed_sources(functions)
    functions = versioned(functions, variables, lambda form: _trace(functions, form)[0])
    _warn([*functions.version.warnings, *mistakes.lost_in_32_bits(functions.arguments.data)])
    return functions


def check_lookups(functions: Functions, space: Space) -> None:
    """Once the functions have been traced, warn of indices that the bounds let go too far."""
    if functions.version is not None:
        _warn(out_of_range(functions.version.lookups, space))


def full_precision() -> AbstractContextManager[Any]:
    """Accelerators round the operands of a product of matrices, unless told not to."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


# Jitted so that the user's functions are traced once, however often they are used.
@partial(jax.jit, static_argnums=2)
def evaluate(functions: Functions, points: Any, task: Task) -> Any:
    """The functions' answer for traced points."""
    data, (leaves, structure) = jax.tree.leaves(functions), jax.tree.flatten(points)
    form = _Form(task, types_of(data), types_of(leaves), structure, get_abstract_mesh())
    program, shapes = _checked_trace(functions, form)
    run = jax.jit(jaxpr_as_fun(without_wrapping(program)))
    return jax.tree.unflatten(jax.tree.structure(shapes), with_folded_sums(run, *data, *leaves))


def eagerly(function: Callable[[], Any]) -> Any:
    """`function()`, with integers that do not wrap if it can be traced."""
    try:
        program, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    except Exception:  # With values at hand it may still work; if not, it raises again.
        return function()
    outputs = jaxpr_as_fun(without_wrapping(program))()
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def types_of(leaves: list[Any]) -> tuple[Any, ...]:
    """What tracing needs to know of arrays."""
    return tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))


def stand_ins(types: tuple[Any, ...]) -> list[jax.ShapeDtypeStruct]:
    """Arrays without values, for `types_of`."""
    return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]


def _warn(messages: Iterable[str]) -> None:
    for message in sorted(messages):
        warnings.warn(message, stacklevel=callers_level())


def _trace(functions: Functions, form: _Form) -> tuple[Any, Any, bool]:
    """The program, the shapes of its answer, and whether `fun` gave an `info`."""
    structure, (batch, order, guard) = jax.tree.structure(functions), form.task
    returned: list[Any] = []

    def call(data: list[Any], leaves: list[Any]) -> Any:
        bound = jax.tree.unflatten(structure, data).traced_call(order)
        chosen = partial(bound, returned=returned) if guard is None else partial(bound.guard, guard)
        return chosen(jnp, jax.tree.unflatten(form.structure, leaves), batch)

    with full_precision(), use_abstract_mesh(form.mesh):
        inputs = (stand_ins(form.data), stand_ins(form.points))
        program, shapes = jax.make_jaxpr(call, return_shape=True)(*inputs)
    return detached(program), shapes, bool(returned) and info_of(returned[0]) is not None


def _refreshed_sources(functions: Functions) -> Sources:
    ranges = [(each.fun, *each.args.constants) for each in functions.ranges]
    roots = jax.tree.leaves(
        [functions.fun, functions.ineq, functions.eq, functions.constants, ranges]
    )
    sources = Sources([root.value for root in roots])
    refresh(sources.arrays)
    return sources


def _checked_trace(functions: Functions, form: _Form) -> tuple[Any, Any]:
    sources = _refreshed_sources(functions)
    luck = mistakes.random_state(sources)
    with mistakes.advice():
        program, shapes, informs = _trace(functions, form)
    mistakes.check_integers(program, sources)
    varying = varying_outputs(program, slice(len(form.data), None))
    varying = list(compress(varying, (output.size for output in program.out_avals)))
    messages = set(mistakes.check_dependence(varying, sources))
    drew = luck != mistakes.random_state(sources)
    if drew and outline(program) != outline(_trace(functions, form)[0]):
        messages.add(
            "The problem's functions draw random numbers with NumPy or Python. JAX traces them "
            "once, so every point gets the same numbers. Pass host=True to draw at each call, or "
            "stochastic=True to get a key for jax.random."
        )
    version = functions.version
    _warn(messages - version.warnings if version else messages)
    if version is not None:
        version.record(form, program)
        version.warnings |= messages
        version.informs |= informs
        with suppress(AttributeError, KeyError):  # JAX may change the form of its programs.
            version.lookups |= lookups(program, form.task.batch, len(form.points))
    return program, shapes
