"""Picking problems and algorithms out of a sweep."""

from typing import Any

import jax
import numpy as np

from gpso_jax.study.sweep_result import Sweep, check_concrete


def on_host(sweep: Any) -> Sweep:
    """A sweep with NumPy arrays."""
    if not isinstance(sweep, Sweep):
        raise TypeError(f"Expected the Sweep that sweep() returns, not {type(sweep).__name__}.")
    check_concrete(sweep)
    return jax.device_get(sweep)


def index_of(what: str, names: tuple[str, ...], given: str | int | None) -> int:
    """The place of a name or an index. None will do if there is no choice."""
    if isinstance(given, str) and given in names:
        return names.index(given)
    if isinstance(given, int | np.integer) and -len(names) <= given < len(names):
        return int(given) % len(names)
    if given is None and len(names) == 1:
        return 0
    raise ValueError(f"{what} must be one of {names} or its index, not {given!r}.")


def sign_of(sweep: Sweep, problem: int) -> int:
    """The factor that turns a problem's values so that less is better."""
    return -1 if sweep.maximize[problem] else 1
