"""Checking a problem's options."""

import inspect
import re
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.pytree import float_type, is_traced
from gpso_jax.problem.space import Space
from gpso_jax.problem.variables import Integer, Real

_NAMES_A_KEY = re.compile("key|seed|rng|random|scenario|^_", re.IGNORECASE)
_LONGEST_TIMEOUT = 2**31 / 1000


def limits(space: Any, integrality: Any, tolerance: Any, host: bool) -> dict[str, Any]:
    """The attributes of a problem that depend on JAX's precision."""
    flat = Space.of(space, integrality, host)
    return {"space": flat, "tolerance": _tolerances(tolerance), "dtype": float_type()}


def bounds_in(space: Any) -> list[Any]:
    """The bounds of a space as the user wrote it."""
    return [vars(v) if isinstance(v, Real | Integer) else v for v in jax.tree.leaves(space)]


def count_of(name: str, value: Any, least: int = 1) -> int:
    """Check a whole number that sets the shape of a computation."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of arrays, so it cannot be a traced value.")
    try:
        whole = not isinstance(value, bool | str) and int(value) == value
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def counts_of(pair: Any) -> tuple[int, int]:
    """Check `constraint_counts`."""
    if np.shape(pair) != (2,):
        raise ValueError(f"constraint_counts must be a pair of numbers, not {pair!r}.")
    inequalities, equalities = (count_of("constraint_counts", count, least=0) for count in pair)
    return inequalities, equalities


def check_takes_key(fun: Any, arguments: int, constraints: Any = ()) -> None:
    """Refuse a stochastic objective that has no place for its key."""
    for function in (fun, *constraints):
        _check_place_of_key(function, arguments)
    try:
        signature = inspect.signature(fun, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return
    try:
        signature.bind(*[None] * (2 + arguments))
    except TypeError:
        raise TypeError(
            f"With stochastic=True, fun is called as fun(point, key, *args), but takes {signature}."
        ) from None


def _check_place_of_key(function: Any, arguments: int) -> None:
    """Notice a key or seed that would fill a parameter which seems meant for something else."""
    try:
        signature = inspect.signature(function)
        signature.bind(*[None] * (1 + arguments))  # It would work without a key too.
        second = list(signature.parameters.values())[1]
    except (TypeError, ValueError, IndexError):
        return
    if second.kind >= second.VAR_POSITIONAL or _NAMES_A_KEY.search(second.name):
        return
    message = (
        f"With stochastic=True, functions are called as f(point, key, *args), so the parameter "
        f"{second.name!r} of {signature} gets the key or seed. Put one named key or seed before it."
    )
    if isinstance(second.default, float | str | bool):
        raise TypeError(message)
    warnings.warn(message, stacklevel=callers_level())


def timeout_of(seconds: Any, host: bool) -> float | None:
    """Check `timeout`. One too long for the system's timers is none."""
    if seconds is None:
        return None
    if not host:
        raise ValueError("timeout= needs host=True; a compiled call cannot be ended.")
    if is_traced(seconds) or np.ndim(seconds) or not is_real(seconds) or not seconds > 0:
        raise ValueError(f"timeout must be a number of seconds above 0, not {seconds!r}.")
    return float(seconds) if seconds < _LONGEST_TIMEOUT else None


def is_real(value: Any) -> bool:
    """Whether a value is made of real numbers."""
    return is_traced(value) or np.asarray(value).dtype.kind in "iuf"


def _tolerances(tolerance: Any) -> Any:
    dtype = float_type()
    if tolerance is None:
        tolerance = 1e-6 if dtype == np.float64 else 1e-4
    if is_traced(tolerance):
        return jnp.broadcast_to(jnp.asarray(tolerance, dtype), (2,))
    pair = np.asarray(tolerance if is_real(tolerance) else np.nan, dtype)
    if pair.shape not in ((), (2,)) or not (np.isfinite(pair) & (pair >= 0)).all():
        raise ValueError(f"tolerance must be a number ≥ 0 or a pair of them, not {tolerance!r}.")
    return np.broadcast_to(pair, (2,)).copy()
