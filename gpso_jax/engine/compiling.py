"""Compiling the loop of `solve`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from gpso_jax.engine.loop import advance
from gpso_jax.engine.memory import check_program_fits

_advance = jax.jit(advance, static_argnums=(5, 6), compiler_options=None)


def compile_loop(arguments: tuple[Any, ...], room: int, mesh: Mesh | None) -> Callable[..., Any]:
    """`advance`, compiled for these arguments, once it is known to fit in memory."""
    check_program_fits(_advance.lower(*arguments, room, mesh).compile())
    return lambda *arguments: _advance(*arguments, room, mesh)
