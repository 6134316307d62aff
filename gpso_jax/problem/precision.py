"""Searching in one precision on one thread, while the user's own code keeps the user's setting."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import jax.experimental
import numpy as np

# It moved in JAX 0.8. Either holds for the calling thread only.
_switch: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


class _Thread(threading.local):
    scope: tuple[ExitStack, bool] | None = None


_thread = _Thread()


@contextmanager
def working_in(dtype: Any) -> Iterator[None]:
    """Work in this float type for a while, whatever JAX's setting. None follows the setting."""
    if dtype is None:
        yield
        return
    before, wide = _thread.scope, np.dtype(dtype) == np.float64
    with ExitStack() as stack:
        stack.enter_context(_switch(wide))
        _thread.scope = (stack, wide)
        try:
            yield
        finally:
            _thread.scope = before


@contextmanager
def as_the_user_set() -> Iterator[None]:
    """Step out of `working_in` for a call of the user's code."""
    scope, _thread.scope = _thread.scope, None
    if scope is not None:
        scope[0].close()
    try:
        yield
    finally:
        _thread.scope = scope
        if scope is not None:
            scope[0].enter_context(_switch(scope[1]))
