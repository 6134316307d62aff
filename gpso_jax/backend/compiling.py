"""Compiling with the options that suit a CPU."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

Option = tuple[str, Any]

OLDER_EMITTERS: Option = ("xla_cpu_use_fusion_emitters", False)
"""Compiles many small kernels, such as the polish's, in half the time. They run as fast."""
WHOLE_KERNELS: Option = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
"""Keeps XLA from sharing out each kernel among threads, which only costs if no core is idle."""


@cache
def jitted(function: Callable[..., Any], option: Option | None, **settings: Any) -> Any:
    """`jax.jit(function, **settings)`, kept for reuse. Only an outermost `jit` takes an option."""
    return jax.jit(function, compiler_options=options_of(option), **settings)


def options_of(option: Option | None) -> dict[str, Any] | None:
    """`compiler_options` for JAX, or None unless this is a CPU whose XLA knows the option."""
    return dict([option]) if option and _applies(option) else None


def inside_jit() -> bool:
    """Whether an enclosing `jit`, `scan` or the like is tracing the caller."""
    # There, even an operation on constants is traced. This one compiles nothing.
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def fills_the_cores(mesh: Mesh) -> bool:
    """Whether the mesh has a CPU device for each core."""
    return sum(device.platform == "cpu" for device in mesh.local_devices) >= usable_cores()


@cache
def _applies(option: Option) -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go.
        return False
    return True
