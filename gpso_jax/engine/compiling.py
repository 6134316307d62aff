"""Compiling the loop of `solve`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax.sharding import Mesh

from gpso_jax.engine.loop import advance
from gpso_jax.engine.memory import check_program_fits

_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
"""The recommended solver is hundreds of small kernels, which XLA's older emitters compile in half
the time and run as fast. A plain algorithm is a few large ones, and keeps the default."""

_plain = jax.jit(advance, static_argnums=(5, 6))
_quick = jax.jit(advance, static_argnums=(5, 6), compiler_options=_QUICK_TO_COMPILE)


def compile_loop(arguments: tuple[Any, ...], room: int, mesh: Mesh | None) -> Callable[..., Any]:
    """`advance`, compiled for these arguments, once it is known to fit in memory."""
    _, solver, *_ = arguments
    loop = _quick if solver.polish and _has_older_emitters() else _plain
    check_program_fits(loop.lower(*arguments, room, mesh).compile())
    return lambda *arguments: loop(*arguments, room, mesh)


@cache
def _has_older_emitters() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=_QUICK_TO_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA have dropped the option.
        return False
    return True
