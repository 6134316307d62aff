"""Compiling the loop of `solve`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax.sharding import Mesh

from gpso_jax.engine.loop import advance
from gpso_jax.engine.memory import check_program_fits

_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
"""The polish is hundreds of small kernels, which XLA's older emitters compile in half the time
and run as fast. A plain algorithm is a few large ones, and keeps the default."""


def compile_loop(
    arguments: tuple[Any, ...], room: int, mesh: Mesh | None, in_place: bool
) -> Callable[..., Any]:
    """`advance`, compiled for these arguments, once it is known to fit in memory.

    With `in_place` it uses up the run that it is given, which spares copying a large swarm.
    """
    _, solver, *_ = arguments
    loop = _jitted(solver.polish and _has_older_emitters(), in_place)
    check_program_fits(loop.lower(*arguments, room, mesh).compile())
    return lambda *arguments: loop(*arguments, room, mesh)


@cache
def _jitted(older_emitters: bool, in_place: bool) -> Any:
    return jax.jit(
        advance,
        static_argnames=("room", "mesh"),
        donate_argnames=("run",) if in_place else (),
        compiler_options=_OLDER_EMITTERS if older_emitters else None,
    )


@cache
def _has_older_emitters() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=_OLDER_EMITTERS).lower().compile()
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA have dropped the option.
        return False
    return True
