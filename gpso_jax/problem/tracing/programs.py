"""Reading the programs that JAX makes of functions."""

import hashlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_NO_SAY = ("custom_", "debug_")
"""Primitives whose Python functions do not decide a value, and are new at every trace."""


def inner_programs(equation: Any) -> Iterator[Any]:
    """The programs that an equation calls."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else (value,):
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield item


def equations(program: Any) -> Iterator[Any]:
    """All equations, at any depth."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def operations(program: Any) -> float:
    """About how many numbers a program reads; infinite if a loop or a callback leaves that open."""
    total = 0.0
    for equation in program.eqns:
        name, inner = equation.primitive.name, list(inner_programs(equation))
        if name == "while" or ("call" in name and not inner):
            return math.inf
        if inner:
            total += equation.params.get("length", 1) * sum(map(operations, inner))
            continue
        sizes = [getattr(v.aval, "size", 0) for v in (*equation.invars, *equation.outvars)]
        total += max(sizes, default=0) ** (1.5 if name == "dot_general" else 1)
    return total


def constants(program: Any) -> Iterator[np.ndarray]:
    """All numbers and arrays that were fixed when the program was traced."""
    values = list(getattr(program, "consts", ()))
    values += [v.val for v in _open(program).outvars if isinstance(v, Literal)]
    for equation in program.eqns:
        values += [v.val for v in equation.invars if isinstance(v, Literal)]
        for inner in inner_programs(equation):
            yield from constants(inner)
    yield from (_as_numpy(value) for value in values if not isinstance(value, jax.core.Tracer))


def detached(program: Any) -> Any:
    """The program with copies of its NumPy constants, which the user may go on to change."""
    copies = [value.copy() if isinstance(value, np.ndarray) else value for value in program.consts]
    return program.replace(consts=copies)


def refresh(arrays: list[Any]) -> None:
    """Make a trace see what these arrays hold now.

    JAX 0.10 narrows an array to 32 bits once, and hands out that copy for as long as any program
    holds it, though the array has since been changed in place.
    """
    for array in arrays:
        if type(array) is np.ndarray and array.dtype in (np.float64, np.int64, np.complex128):
            for copy in constants(jax.make_jaxpr(lambda array=array: array)()):
                with np.errstate(all="ignore"):
                    now = array.astype(copy.dtype, copy=False)
                if copy.flags.writeable and not np.array_equal(copy, now, equal_nan=True):
                    copy[...] = now


def varying_outputs(program: Any, inputs: slice) -> list[bool]:
    """Which outputs are computed from some of the inputs."""
    varying = set(program.jaxpr.invars[inputs])

    def varies(variable: Any) -> bool:
        return not isinstance(variable, Literal) and variable in varying

    for equation in program.eqns:
        if any(map(varies, equation.invars)):
            varying.update(equation.outvars)
    return list(map(varies, program.jaxpr.outvars))


def outline(program: Any) -> Any:
    """Plain values that are equal for two programs only if these compute the same."""
    jaxpr, places = _open(program), dict[Any, int]()

    def name(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return _digest(variable.val)
        return places.setdefault(variable, len(places)), variable.aval

    def parameter(value: Any, primitive: str) -> Any:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return outline(value)
        if isinstance(value, tuple | list):
            return [parameter(item, primitive) for item in value]
        if isinstance(value, np.ndarray | jax.Array):
            return _digest(value)
        is_function = callable(value) or hasattr(value, "call_wrapped")
        return None if is_function and primitive.startswith(_NO_SAY) else value

    inputs = list(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = [
        (
            step.primitive,
            list(map(name, [*step.invars, *step.outvars])),
            {key: parameter(value, step.primitive.name) for key, value in step.params.items()},
        )
        for step in jaxpr.eqns
    ]
    fixed = list(map(_digest, getattr(program, "consts", ())))
    return fixed, inputs, steps, list(map(name, jaxpr.outvars))


def _open(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def _as_numpy(value: Any) -> np.ndarray:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    if isinstance(value, jax.Array) and not value.is_fully_addressable:
        value = value.addressable_data(0)
    return np.asarray(value)


def _digest(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return object()  # Equal to nothing.
    array = _as_numpy(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
