"""Searching in 64 bits on one thread, while the user's own code keeps the user's setting."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import jax.experimental

from gpso_jax.problem.pytree import float_type

# It moved in JAX 0.8. Either holds for the calling thread only.
_switch: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
_thread = threading.local()


def in_64_bits(wanted: bool = True) -> AbstractContextManager[Any]:
    """Work in 64 bits for a while, if that is wanted and the user does not already."""
    return _switched(True) if wanted and float_type().itemsize < 8 else nullcontext()


def as_the_user_set() -> AbstractContextManager[Any]:
    """Undo `in_64_bits` for a call of the user's code."""
    return _switched(False) if getattr(_thread, "widened", False) else nullcontext()


@contextmanager
def _switched(widened: bool) -> Iterator[None]:
    before, _thread.widened = getattr(_thread, "widened", False), widened
    try:
        with _switch(widened):
            yield
    finally:
        _thread.widened = before
