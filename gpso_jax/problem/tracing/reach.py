"""A fingerprint of all that functions can reach: objects, closures, defaults and globals.

The walk is `pickle`'s, because it knows the state of any object. Nothing is stored or loaded.
"""

import copyreg
import dis
import enum
import functools
import hashlib
import itertools
import pickle
import random
import sys
import types
import weakref
from collections.abc import Hashable
from operator import methodcaller
from typing import Any, NamedTuple

import jax
import numpy as np

_MOST_OBJECTS, _MOST_BYTES = 2000, 2**24
"""Beyond these, it is quicker to trace the functions again than to go on walking."""
_PURE = {
    *("jax", "jaxlib", "numpy", "scipy", "optax", "gpso_jax", "math", "cmath", "operator"),
    *("functools", "itertools", "collections", "dataclasses", "typing", "warnings", "logging"),
}
"""Modules that give the same answers every time. Others, like `os`, may not."""
_LIBRARIES = _PURE | sys.stdlib_module_names | {"pandas"}
_OUTSIDE = {
    *("open", "input", "eval", "exec", "globals", "getenv", "__import__", "import_module"),
    *("load", "loadtxt", "genfromtxt", "fromfile", "loadmat", "read_text", "read_bytes"),
}
"""Names through which a function reads what no walk can see."""
_JITTED = type(jax.jit(abs))
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Reach(NamedTuple):
    """What a walk found."""

    fingerprint: Hashable | None
    """Equal only if nothing has changed; None if that cannot be told."""
    arrays: list[Any]
    """NumPy's arrays and scalars."""
    generators: list[Any]
    """The sources of random numbers."""


def reach_of(root: Any) -> Reach:
    """Walk all that can be reached from an object."""
    digest = _Digest()
    walk = _Walk(digest, protocol=5)
    try:
        walk.dump(root)
    except Exception:  # Too much to walk, or too deep.
        walk.complete = False
    return Reach(digest.hash.digest() if walk.complete else None, walk.arrays, walk.generators)


class _Digest:
    def __init__(self) -> None:
        self.hash, self.size = hashlib.sha256(), 0

    def write(self, data: Any) -> None:
        self.size += memoryview(data).nbytes
        if self.size > _MOST_BYTES:
            raise OverflowError
        self.hash.update(data.raw() if isinstance(data, pickle.PickleBuffer) else data)


class _Walk(pickle.Pickler):
    def __init__(self, file: Any, protocol: int) -> None:
        super().__init__(file, protocol)
        self.complete, self.objects = True, 0
        self.arrays: list[Any] = []
        self.generators: list[Any] = []

    def reducer_override(self, item: Any) -> Any:
        if item is tuple:
            return NotImplemented
        self.objects += 1
        if self.objects > _MOST_OBJECTS:
            raise OverflowError
        state = self._state(item)
        if state is NotImplemented:
            try:
                return copyreg.dispatch_table.get(type(item), methodcaller("__reduce_ex__", 5))(
                    item
                )
            except Exception:  # It does not show its state, as a lock or an open file does not.
                self.complete, state = False, None
        return tuple, (), (state,)

    def _state(self, item: Any) -> Any:
        if isinstance(item, jax.core.Tracer):
            return self._unknown()
        if isinstance(item, jax.Array | _JITTED):  # JAX takes either never to change.
            return _serial(item)
        if isinstance(item, np.ndarray | np.generic):
            self.arrays.append(item)
            return self._unknown() if item.nbytes > _MOST_BYTES else NotImplemented
        if isinstance(item, types.FunctionType):
            return self._function(item)
        if isinstance(item, type):
            return _serial(item) if is_library(item.__module__) else _class(item)
        if isinstance(item, types.ModuleType):
            return self._module(item)
        if isinstance(item, types.MethodType):
            return item.__func__, item.__self__
        if isinstance(item, property):
            return item.fget
        if isinstance(item, staticmethod | classmethod):
            return item.__func__
        if isinstance(item, functools.cached_property):
            return item.func
        if isinstance(item, types.MappingProxyType):
            return dict(item)
        if isinstance(item, enum.Enum):
            return type(item), item.name, item.value
        if isinstance(item, _GENERATORS):
            self.generators.append(item)
        elif not is_library(type(item).__module__) and _hides_state(type(item)):
            return self._unknown()
        return NotImplemented

    def _function(self, function: types.FunctionType) -> Any:
        cells = [_contents(cell) for cell in function.__closure__ or ()]
        own = (_serial(function.__code__), cells, function.__defaults__, function.__kwdefaults__)
        if is_library(function.__globals__.get("__name__")):
            return own
        names, imports, outside = _names(function.__code__)
        if outside:
            self._unknown()
        known = function.__globals__
        modules = [sys.modules.get(name) or self._unknown() for name in imports]
        return own, vars(function), {name: known[name] for name in names if name in known}, modules

    def _module(self, module: types.ModuleType) -> Any:
        if module.__name__.partition(".")[0] in _PURE:
            return module.__name__
        if is_library(module.__name__):
            return self._unknown()
        return {name: value for name, value in vars(module).items() if not name.startswith("__")}

    def _unknown(self) -> Any:
        self.complete = False


def read_by(function: types.FunctionType) -> dict[str, Any]:
    """What a function reads beside its arguments, by name."""
    code, known = function.__code__, function.__globals__
    found = dict(zip(code.co_freevars, map(_contents, function.__closure__ or ()), strict=True))
    if is_library(known.get("__name__")):
        return {name: value for name, value in found.items() if callable(value)}
    found |= {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
    return found | {name: known[name] for name in _names(code)[0] if name in known}


def is_library(module: Any) -> bool:
    """Whether the module of this name is one of those that hold nothing of the user's."""
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _hides_state(cls: type) -> bool:
    """Whether a class of the user's chooses what of it is pickled."""
    own = (base for base in cls.__mro__ if not is_library(base.__module__))
    return any({"__getstate__", "__reduce__", "__reduce_ex__"} & vars(base).keys() for base in own)


def _class(cls: type) -> Any:
    members = {
        name: value
        for name, value in vars(cls).items()
        if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return _serial(cls), cls.__bases__, members


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


@functools.lru_cache(4096)
def _names(code: types.CodeType) -> tuple[list[str], list[str], bool]:
    """The globals that code reads, the modules that it imports, and whether it looks outside."""
    steps = list(dis.get_instructions(code))
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    imports = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
    outside = not _OUTSIDE.isdisjoint(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more = _names(inner)
            names, imports, outside = names + more[0], imports + more[1], outside or more[2]
    return names, imports, outside


_serials: dict[int, tuple[Any, int]] = {}
_counter = itertools.count()


def _serial(item: Any) -> int:
    """A number for an object that, unlike its `id`, no later object gets."""
    key, serials = id(item), _serials
    if key not in serials:
        serials[key] = (weakref.ref(item, lambda _: serials.pop(key, None)), next(_counter))
    return serials[key][1]
