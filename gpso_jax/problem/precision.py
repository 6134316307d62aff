"""Searching in one precision and on one device, while the user's own code keeps the user's."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.experimental
import numpy as np

# It moved in JAX 0.8. Either holds for the calling thread only.
_switch: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


@contextmanager
def working_in(dtype: Any, on_cpu: bool = False) -> Iterator[None]:
    """Work in this float type for a while, whatever JAX's setting. None follows the setting.

    With `on_cpu`, also work on the CPU where an accelerator is the default.
    """
    cpu = _cpu_beside_accelerator() if on_cpu else None
    with (
        nullcontext() if dtype is None else _switch(np.dtype(dtype) == np.float64),
        nullcontext() if cpu is None else jax.default_device(cpu),
    ):
        yield


def _cpu_beside_accelerator() -> Any:
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` leaves the CPU out.
        return None
