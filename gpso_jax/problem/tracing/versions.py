"""Noticing that functions would no longer trace to the program that was compiled for them.

JAX knows a function only by its identity, and fixes all that it reads at the first trace. So a
problem's functions carry a `Version`, which is static: a new one compiles again. At each use the
functions are traced again, and a version holds if their programs are the ones that it recorded.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import jax

from gpso_jax.problem.functions import Functions
from gpso_jax.problem.pytree import float_type
from gpso_jax.problem.tracing.programs import operations, outline

_KEPT = 16
"""How many versions of the same functions to remember, for a setting that goes back and forth."""


class Version:
    """What the functions computed for a while. It is equal only to itself."""

    def __init__(self, variables: Hashable = None) -> None:
        self.variables = variables
        """The shapes of the variables. Other shapes have versions of their own."""
        self.outlines: dict[Hashable, Any] = {}
        """For each form of the inputs that was traced, the program that came of it."""
        self.warnings: set[str] = set()
        """What tracing found, to be said at every use."""
        self.lookups: set[Any] = set()
        """Where the functions index an array."""
        self.informs = False
        """Whether `fun` returns an `info`."""
        self.started = False
        """Whether a run of them has begun, so that its programs are likely to be compiled."""
        self.operations = 0.0
        """About how many a point takes."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Version, ()

    def record(self, form: Any, program: Any) -> None:
        """Note the program that tracing gave for one form of the inputs."""
        self.outlines[form] = outline(program)
        self.operations = max(self.operations, operations(program) / math.prod(form.task.batch))


def versioned(
    functions: Functions, variables: Hashable, retrace: Callable[[Any], Any]
) -> Functions:
    """The functions with the version that holds now. `retrace` gives their program for a form."""

    @cache
    def outline_now(form: Any) -> Any:
        try:
            return outline(retrace(form))
        except Exception:  # The old shapes no longer fit. A real fault shows in the next trace.
            return None

    static = jax.tree.structure(replace(functions, version=None))
    versions = _versions(static, variables, float_type())
    for version in versions[::-1]:
        if all(outline_now(form) == old for form, old in list(version.outlines.items())):
            return replace(functions, version=version)
    versions[:] = [*versions[1 - _KEPT :], Version(variables)]
    return replace(functions, version=versions[-1])


@lru_cache(1024)
def _versions(static: Any, variables: Hashable, dtype: Any) -> list[Version]:
    return []
