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
UNOPTIMISED: Option = ("xla_backend_optimization_level", 0)
"""Takes a third less time to compile, for kernels that are up to three times slower."""
NO_HOISTING: Option = ("xla_disable_hlo_passes", "while-loop-invariant-code-motion")
"""Leaves in a loop what does not change there, which would need kernels of its own outside."""


@cache
def jitted(function: Callable[..., Any], *options: Option, **settings: Any) -> Any:
    """`jax.jit(function, **settings)`, kept for reuse. Only an outermost `jit` takes options."""
    return jax.jit(function, compiler_options=options_of(*options), **settings)


def options_of(*options: Option) -> dict[str, Any] | None:
    """`compiler_options` for JAX: on a CPU, those that its XLA knows."""
    return dict(filter(_applies, options)) or None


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
    if option in (UNOPTIMISED, NO_HOISTING):  # Every XLA has these two, so they need no trial.
        return True
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go.
        return False
    return True
