"""From the user's functions to the program that evaluates a batch."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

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
from gpso_jax.problem.tracing.versions import surroundings, versioned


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


def current(functions: Functions) -> Functions:
    """Traceable functions as they are now, so that no stale program is run for them."""
    functions = versioned(functions.current(), lambda *both: _trace(*both)[0])
    _warn([*functions.version.warnings, *mistakes.lost_in_32_bits(functions.arguments.data)])
    return functions


def check_lookups(functions: Functions, space: Space) -> None:
    """Once the functions have been traced, warn of indices that the bounds let go too far."""
    if functions.version is not None:
        variables = tuple(slot.shape for slot in space.slots)
        _warn(out_of_range(functions.version.lookups.get(variables, set()), space))


def full_precision() -> AbstractContextManager[Any]:
    """Accelerators round the operands of a product of matrices, unless told not to."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


# Jitted so that the user's functions are traced once, however often they are used.
@partial(jax.jit, static_argnums=2)
def evaluate(functions: Functions, points: Any, task: Task) -> Any:
    """The functions' answer for traced points."""
    data, (leaves, structure) = jax.tree.leaves(functions), jax.tree.flatten(points)
    form = _Form(task, types_of(data), types_of(leaves), structure)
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


def _trace(functions: Functions, form: _Form) -> tuple[Any, Any]:
    structure, (batch, order, guard) = jax.tree.structure(functions), form.task
    returned: list[Any] = []

    def call(data: list[Any], leaves: list[Any]) -> Any:
        bound = jax.tree.unflatten(structure, data).traced_call(order)
        chosen = partial(bound, returned=returned) if guard is None else partial(bound.guard, guard)
        return chosen(jnp, jax.tree.unflatten(form.structure, leaves), batch)

    with full_precision():
        inputs = (stand_ins(form.data), stand_ins(form.points))
        program, shapes = jax.make_jaxpr(call, return_shape=True)(*inputs)
    if returned and info_of(returned[0]) is not None and functions.version is not None:
        functions.version.informs = True
    return detached(program), shapes


def _checked_trace(functions: Functions, form: _Form) -> tuple[Any, Any]:
    before = surroundings(functions)
    refresh(before.arrays)
    luck = mistakes.random_state(before)
    with mistakes.advice(), mistakes.caught_failures() as caught:
        program, shapes = _trace(functions, form)
    mistakes.check_integers(program, before)
    messages = set()
    if caught:
        message = (
            f"JAX could not trace the problem's functions at {caught[0]}, and they caught its "
            f"error, so they take the same way out at every point. {mistakes.CURE}"
        )
        if not any(varying_outputs(program, slice(len(form.data), None))):
            raise TypeError(message)
        if "-packages" not in caught[0]:  # A library that catches one knows what it does.
            messages.add(message)
    drew = luck != mistakes.random_state(before)
    if drew and outline(program) != outline(_trace(functions, form)[0]):
        messages.add(
            "The problem's functions draw random numbers with NumPy or Python. JAX traces them "
            "once, so every point gets the same numbers. Pass host=True to draw at each call, or "
            "stochastic=True to get a key for jax.random."
        )
    version = functions.version
    _warn(messages - version.warnings if version else messages)
    if version is not None:
        version.record(form, program, before, surroundings(functions))
        version.warnings |= messages
        variables = tuple(shape[len(form.task.batch) :] for shape, *_ in form.points)
        with suppress(AttributeError, KeyError):  # JAX may change the form of its programs.
            found = lookups(program, form.task.batch, len(variables))
            version.lookups[variables] = version.lookups.get(variables, set()) | found
    return program, shapes
