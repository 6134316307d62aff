"""Digests of what any object holds, which are the same in every process.

An object is taken apart into attributes and entries, or else as `pickle` would take it apart. Each
part gets a digest under the path that leads to it, so that a difference can be named.
"""

import copy
import copyreg
import dis
import functools
import hashlib
import io
import os
import pickle
import random
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

_MOST_PATHS = 2000
"""How many parts get a digest of their own, the nearest first."""
_MOST_FOLDED = 100_000
"""How many more parts may go into the digests of long containers."""
_LONG = 32
"""A container of more entries than this gets one digest for all of them."""
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
"""Their state is no data: unless seeded, it differs in every process."""
_CODE = (types.FunctionType, types.ModuleType, type)
_CONTAINERS = (Mapping, list, tuple, np.ndarray)
_NUMBERS = {int, float, np.float64}
_PYTHON, _STANDARD_LIBRARY = sys.implementation.cache_tag, sysconfig.get_path("stdlib")

Parts = dict[str, Any]


class Readings:
    """The digests of some named objects and of all their parts.

    With `follow_code`, the walk goes on to the globals and modules that functions read. Without
    it, a function stands for its code, its defaults and its closure.
    """

    def __init__(self, roots: Parts, follow_code: bool = False) -> None:
        self.follow_code = follow_code
        self.unread: list[str] = []
        """The paths of the parts that cannot be compared, such as a lock or an open file."""
        self._seen: dict[int, tuple[str, Any]] = {}
        self._room = _MOST_PATHS + _MOST_FOLDED
        self.digests = self._walk(roots, _MOST_PATHS)

    def _walk(self, roots: Parts, most: float) -> dict[str, str]:
        waiting, digests = deque(roots.items()), dict[str, str]()
        while waiting and len(digests) < most and self._room > 0:
            path, item = waiting.popleft()
            self._room -= 1
            if id(item) in self._seen:
                digests[path] = digest(self._seen[id(item)][0])
                continue
            try:
                label, parts = self._opened(item)
            except Exception:  # It does not show what it holds.
                self.unread.append(path)
                continue
            if parts and not isinstance(item, tuple | frozenset):  # Python shares those at will.
                self._seen[id(item)] = path, item
            parts = {path + step: part for step, part in parts.items()}
            if isinstance(item, set | frozenset):
                folds = (self._walk({path: part}, np.inf) for part in item)
                label = str(sorted(sorted(fold.values()) for fold in folds))
            elif len(parts) > _LONG and isinstance(item, _CONTAINERS) and not self.follow_code:
                label += str(sorted(self._walk(parts, np.inf).items()))
            else:
                waiting.extend(parts.items())
            digests[path] = digest(label)
        self.unread += [path for path, _ in waiting][:1]
        return digests

    def _opened(self, item: Any) -> tuple[str, Parts]:
        """A text for the object itself, and its parts by the steps that lead to them."""
        kind = type(item)
        if item is None or isinstance(item, str | bytes | bool | os.PathLike):
            return ascii(os.fspath(item) if isinstance(item, os.PathLike) else item), {}
        if isinstance(item, int) and abs(item) > 2**53:
            return hex(item), {}
        if isinstance(item, list | tuple) and not (item and _are_floats(item)):
            return f"{len(item)} entries", {f"[{i}]": part for i, part in enumerate(item)}
        if isinstance(item, list | tuple | int | float | complex | np.generic | jax.Array):
            return _array(item)
        if isinstance(item, np.ndarray) or hasattr(kind, "__dlpack__"):
            label, parts = _array(item)
            return label, parts | _dotted(_attributes(item) if kind is not np.ndarray else {})
        if isinstance(item, dict | types.MappingProxyType):
            parts = {f"[{_key(key)}]": part for key, part in list(item.items())}
            return str(sorted(parts)), dict(sorted(parts.items()))
        if isinstance(item, (set, frozenset, *_GENERATORS)):
            return "", {}
        if isinstance(item, types.FunctionType):
            return "function" if self.follow_code else item.__name__, self._function(item)
        if isinstance(item, type | types.ModuleType):
            is_open = self.follow_code and not _is_library(item)
            return item.__name__, _dotted(_attributes(item)) if is_open else {}
        return kind.__name__, self._object(item)

    def _function(self, function: types.FunctionType) -> Parts:
        code, found = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The variable has no value yet.
                found[name] = cell.cell_contents
        if not _is_library(function):
            found |= {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
            if self.follow_code:
                known = function.__globals__
                found |= {name: known[name] for name in _globals_read(code) if name in known}
            else:
                found[f"code in {_PYTHON}"] = str(_instructions(code))
        # Its own name is in the path, so that another function's variables are not taken for its.
        return {f".{function.__name__}.{name}": part for name, part in found.items()}

    def _object(self, item: Any) -> Parts:
        kind, parts = type(item), {}
        if isinstance(item, types.MethodType):
            return {".__self__": item.__self__, ".__func__": item.__func__}
        if isinstance(item, functools.partial):
            return {".func": item.func, ".args": item.args, ".keywords": item.keywords}
        if "__wrapped__" in getattr(item, "__dict__", ()):  # As by `jax.jit` or a cache.
            return {".__wrapped__": item.__wrapped__}
        if kind.__module__.startswith("pandas") and hasattr(item, "to_numpy"):
            # Equal tables may be stored in different blocks.
            axes = [axis.to_numpy() for axis in getattr(item, "axes", ())]
            return {".values": item.to_numpy(), ".axes": axes}
        own = [base for base in kind.__mro__[::-1] if not _is_library(base)]
        for base in own:
            for name, part in _attributes(base).items():
                if isinstance(part, types.MemberDescriptorType):
                    parts[name] = getattr(item, name, None)
                elif self.follow_code or not hasattr(part, "__get__"):
                    parts[name] = part
        is_plain = kind.__reduce_ex__ is object.__reduce_ex__ and kind.__new__ is object.__new__
        if (own and is_plain) or isinstance(item, types.SimpleNamespace):
            return _dotted(parts | _attributes(item))
        return _dotted(parts) | _pickled_parts(item)


class Sources(Readings):
    """What functions can reach that tracing may mistreat, as far as a walk finds it."""

    def __init__(self, functions: Any) -> None:
        self.arrays: list[Any] = []
        """NumPy's arrays and scalars."""
        self.generators: list[Any] = []
        """The sources of random numbers."""
        self.catching: list[types.CodeType] = []
        """The user's code that has a `try` or a `with`."""
        super().__init__({"": functions}, follow_code=True)

    def _opened(self, item: Any) -> tuple[str, Parts]:
        if isinstance(item, np.ndarray | np.generic | jax.Array):
            self.arrays += [] if isinstance(item, jax.Array) else [item]
            return "", {}
        if isinstance(item, _GENERATORS):
            self.generators.append(item)
        if isinstance(item, types.FunctionType) and not _is_library(item):
            self.catching += [item.__code__] if item.__code__.co_exceptiontable else []
        return super()._opened(item)


def digest(text: str) -> str:
    """A short stand-in for a text."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _are_floats(items: Iterable[Any]) -> bool:
    return all(type(item) in _NUMBERS and not abs(item) > 2**53 for item in items)


def _array(item: Any) -> tuple[str, Parts]:
    """Numbers count by their values, so that 1 is 1.0 and a list of them is an array."""
    if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        item = jax.random.key_data(item)
    array = np.asarray(item)
    if array.dtype.hasobject or array.dtype.names:
        return str(array.shape), {f"[{i}]": part for i, part in enumerate(array.ravel().tolist())}
    if array.dtype.kind in "biuf" and not (array.dtype.kind in "iu" and (array > 2**53).any()):
        array = array.astype("<f8", copy=False)
    return f"{array.shape} {array.dtype} {hashlib.sha256(array.tobytes()).hexdigest()}", {}


def _key(key: Any) -> str:
    if type(key) in (str, int):
        return repr(key)
    return digest(str(sorted(Readings({"": key}).digests.items())))


def _attributes(holder: Any) -> Parts:
    own = list(getattr(holder, "__dict__", {}).items())
    return {n: part for n, part in own if n == "__call__" or not n.startswith(("__", "_abc_"))}


def _dotted(attributes: Parts) -> Parts:
    return {f".{name}": part for name, part in attributes.items()}


class _Trial(pickle.Pickler):
    """Fails on an object that holds a handle of this process, such as a lock, file or thread."""

    def reducer_override(self, item: Any) -> Any:
        if type(item).__module__.startswith("multiprocessing"):  # A proxy holds only an address.
            raise pickle.PicklingError
        return (tuple, ()) if isinstance(item, _CODE) and item is not tuple else NotImplemented


def _pickled_parts(item: Any) -> Parts:
    """What `pickle` would store of an object. Nothing is stored or loaded."""
    _Trial(io.BytesIO(), 5, buffer_callback=lambda _: None).dump(item)
    reducer = copyreg.dispatch_table.get(type(item))
    reduced: Any = reducer(item) if reducer else item.__reduce_ex__(4)
    if isinstance(reduced, str):
        return {".name": reduced}
    maker, arguments, state, entries, pairs = (*reduced, None, None, None)[:5]
    parts = {".maker": maker, ".arguments": arguments}
    parts |= {".entries": list(entries or ()), ".items": dict(pairs or ())}
    if isinstance(state, dict):  # Its names may come and go with a cache.
        return parts | {f".{name}": part for name, part in state.items() if name != "__doc__"}
    if not isinstance(state, tuple):
        return parts | {".state": state}
    # Compiled code may leave addresses in an array, which then differs even in a copy.
    for index, pair in enumerate(zip(state, copy.copy(item).__reduce_ex__(4)[2], strict=True)):
        if not isinstance(pair[0], np.ndarray) or pair[0].tobytes() == pair[1].tobytes():
            parts[f".state[{index}]"] = pair[0]
    return parts


def _is_library(item: Any) -> bool:
    """Whether a module, class or function is part of Python, of this or of an installed package."""
    name = item.__name__ if isinstance(item, types.ModuleType) else item.__module__
    if isinstance(item, types.FunctionType):  # A wrapper takes the `__module__` of what it wraps.
        name = item.__globals__.get("__name__")
    name = str(name)
    file = str(getattr(sys.modules.get(name), "__file__", ""))
    is_ours = name.partition(".")[0] in (*sys.builtin_module_names, "gpso_jax")
    return name != "__main__" and (
        is_ours or file.startswith(_STANDARD_LIBRARY) or "-packages" in file
    )


def _inner_code(code: types.CodeType) -> list[types.CodeType]:
    return [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]


@functools.lru_cache(4096)
def _globals_read(code: types.CodeType) -> list[str]:
    steps = dis.get_instructions(code)
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    return names + [name for inner in _inner_code(code) for name in _globals_read(inner)]


def _instructions(code: types.CodeType) -> list[Any]:
    """What code does, without its place in a file."""
    numbers = [_key(each) for each in code.co_consts if not isinstance(each, types.CodeType)]
    return [code.co_code, code.co_names, numbers, *map(_instructions, _inner_code(code))]
