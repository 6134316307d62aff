"""The part of a host call that runs in a worker. It needs neither JAX nor NumPy."""

import copy
import gc
import importlib
import sys
import time
from collections.abc import Iterator, Sequence, ValuesView
from typing import Any


class BoundFunctions:
    """A problem's functions with their arguments. The first `seeded` of them take a seed."""

    def __init__(self, functions: Sequence[tuple[Any, Any]], seeded: int, timed: bool) -> None:
        self.functions, self.seeded, self.timed = functions, seeded, timed

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a worker, finish importing this package if the user's code has imported it.

        Otherwise `gpso.Evaluation` would import JAX during a call, and count toward its timeout.
        """
        vars(self).update(state)
        is_pending = self.timed and "gpso_jax.public" not in sys.modules
        if is_pending and len(gc.get_referrers(sys.modules["gpso_jax"])) > 1:
            importlib.import_module("gpso_jax.public")

    def __call__(self, points: Sequence[Any], seed: int | None, deadline: float) -> Any:
        """What each function returns for its own copy of the point, as a list.

        A call that has waited in a queue until the `deadline`, by `time.time`, gives None.
        """
        if time.time() >= deadline:
            return None
        returned: list[Any] = []
        for (function, args), point in zip(self.functions, points, strict=True):
            key = (seed,) if len(returned) < self.seeded else ()
            returned.append(snapshot(function(point, *key, *args)))
        return returned


def snapshot(value: Any) -> Any:
    """A copy that later calls cannot change, as they would if a simulator reused its arrays.

    Iterators become lists, which can be sent to another process. What cannot be copied is kept.
    """
    if isinstance(value, float):
        return value
    if isinstance(value, Iterator | ValuesView) or type(value) is list:
        return list(map(snapshot, value))
    if type(value) is tuple:
        return tuple(map(snapshot, value))
    if type(value) is dict:
        return {name: snapshot(part) for name, part in value.items()}
    if isinstance(value, tuple) and hasattr(value, "ineq") and hasattr(value, "info"):
        return type(value)(*map(snapshot, value), _copy(value.info))  # type: ignore[call-arg]
    return _copy(value)


def _copy(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except Exception:  # Such as an open file or a lock. The other parts of a dict still can be.
        return {k: _copy(v) for k, v in value.items()} if type(value) is dict else value
