"""Digests of what a problem's functions read, which are the same in every process."""

import functools
import hashlib
import types
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from gpso_jax.problem.arguments import Arguments
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.functions import Functions
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import Opaque, is_numeric
from gpso_jax.problem.tracing.programs import constants
from gpso_jax.problem.tracing.reach import is_library, read_by

_MOST_READINGS = 1000
"""How many objects to look at, the nearest first."""


def digest(tree: Any) -> str:
    """Of the numbers in a tree."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        total.update(array.astype("<c16" if array.dtype.kind == "c" else "<f8").tobytes())
    return f"digest {total.hexdigest()[:16]}"


def texts(values: Iterable[Opaque | None]) -> list[np.ndarray]:
    """Texts and flags as bytes."""
    given = [value.value for value in values if value is not None]
    return [_bytes(value) for value in given if isinstance(value, str | bool)]


def args_digest(functions: Functions) -> str:
    """Of the numbers, arrays, texts and flags among the leaves of `args`, and of SciPy's limits."""
    ranges = [
        (each.matrix, each.lower, each.upper, _numbers(each.args)) for each in functions.ranges
    ]
    return digest((_numbers(functions.arguments), ranges, texts(functions.constants)))


def program_digest(problem: Problem, batch: int) -> str:
    """Of all numbers that tracing fixes, wherever the functions found them."""
    vectors = jax.ShapeDtypeStruct((batch, problem.space.vector_size), problem.dtype)
    program = jax.make_jaxpr(evaluate_traced)(problem.changed(batch_size=None), vectors)
    # Data that was computed on another machine may differ in its last bits.
    with np.errstate(over="ignore"):
        found = [
            digest(array.astype(np.float32) if array.dtype.kind == "f" else array)
            for array in constants(program)
            if array.dtype.kind in "biufc"
        ]
    return digest(_bytes(found))


def readings(functions: Functions) -> dict[str, str]:
    """For plain Python: a digest of each number, text and array in reach, by the way to it."""
    ranges = [(each.fun and each.fun.value, each.args.values) for each in functions.ranges]
    roots = {"args": functions.args, "constraints": ranges}
    roots |= {name: getattr(functions, name).value for name in ("fun", "ineq", "eq")}
    waiting, seen, found = deque(roots.items()), {}, {}
    for _ in range(_MOST_READINGS):
        if not waiting:
            break
        path, item = waiting.popleft()
        if (value := _reading(item)) is not None:
            found[path] = value
        elif id(item) not in seen:
            seen[id(item)] = item
            parts = zip(_parts(item), range(_MOST_READINGS), strict=False)
            waiting.extend((path + step, part) for (step, part), _ in parts)
    return found


def _numbers(arguments: Arguments) -> list[Any]:
    pairs = zip(arguments.data, arguments.constants, strict=True)
    leaves = [datum if constant is None else constant.value for datum, constant in pairs]
    return list(filter(is_numeric, leaves))


def _bytes(value: Any) -> np.ndarray:
    return np.frombuffer(ascii(str(value)).encode(), np.uint8)


def _reading(item: Any) -> str | None:
    if isinstance(item, str | bool | int):
        return digest(_bytes(item) if isinstance(item, str) or abs(item) > 2**53 else item)
    if isinstance(item, list | tuple) and all(isinstance(part, float) for part in item):
        return digest(np.array(item))
    if isinstance(item, set | frozenset) and all(isinstance(part, str | int) for part in item):
        return digest(_bytes(sorted(map(str, item))))
    if type(item).__module__.startswith("pandas") and hasattr(item, "to_numpy"):
        item = np.asarray(item.to_numpy())
    if isinstance(item, np.ndarray) and item.dtype.kind in "OUS":
        return digest(_bytes([part for part in item.flat if isinstance(part, str | int | float)]))
    return digest(item) if is_numeric(item) else None


def _parts(item: Any) -> Iterator[tuple[str, Any]]:
    members: dict[str, Any] = {}
    if isinstance(item, dict | types.MappingProxyType):
        named = ((key, part) for key, part in list(item.items()) if isinstance(key, str | int))
        yield from ((f"[{key!r}]", part) for key, part in named)
    elif isinstance(item, list | tuple):
        yield from ((f"[{index}]", part) for index, part in enumerate(item))
    elif isinstance(item, types.FunctionType):
        # A function's own name is in the path, so that another's variables are not taken for its.
        members = {f"{item.__name__}.{name}": part for name, part in read_by(item).items()}
    elif isinstance(item, types.MethodType):
        members = {"__self__": item.__self__, "__func__": item.__func__}
    elif isinstance(item, functools.partial):
        members = {"func": item.func, "args": item.args, "keywords": item.keywords}
    elif isinstance(item, types.ModuleType):
        members = {} if is_library(item.__name__) else _attributes(item)
    elif (
        (isinstance(item, type) and not is_library(item.__module__))
        or isinstance(item, types.SimpleNamespace)
        or type(item).__module__ == "argparse"
    ):
        members = _attributes(item)
    elif not isinstance(item, type) and not is_library(type(item).__module__):
        for holder in (*type(item).__mro__[-2::-1], item):
            members |= _attributes(holder)
        slots = [n for n, part in members.items() if isinstance(part, types.MemberDescriptorType)]
        members |= {name: getattr(item, name, None) for name in slots}
    yield from ((f".{name}", part) for name, part in members.items())


def _attributes(holder: Any) -> dict[str, Any]:
    own: Mapping[str, Any] = getattr(holder, "__dict__", {})
    return {n: part for n, part in list(own.items()) if n == "__call__" or not n.startswith("__")}
