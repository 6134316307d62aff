"""Noticing that functions would no longer trace to the program that was compiled for them.

JAX knows a function only by its identity, and fixes all that it reads at the first trace. So a
problem's functions carry a `Version`, which is static: a new one compiles again. While the
fingerprint of all that they can reach is a known one, the version holds. Otherwise they are traced
again, and the version still holds if the programs are the same, as when only a log has grown.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax

from gpso_jax.problem.functions import Functions
from gpso_jax.problem.pytree import float_type
from gpso_jax.problem.tracing.programs import operations, outline, refresh
from gpso_jax.problem.tracing.reach import Reach, reach_of

_KEPT = 16
"""How many versions of the same functions to remember, for a setting that goes back and forth."""


class Version:
    """What the functions computed for a while. It is equal only to itself."""

    def __init__(self) -> None:
        self.fingerprints: set[Hashable] = set()
        self.outlines: dict[Hashable, Any] = {}
        """For each form of the inputs that was traced, the program that came of it."""
        self.warnings: set[str] = set()
        """What tracing found, to be said at every use."""
        self.lookups: dict[Hashable, set[Any]] = {}
        """For each list of the variables' shapes, where the functions index an array."""
        self.informs = False
        """Whether `fun` returns an `info`."""
        self.started = False
        """Whether a run of them has begun, so that its programs are likely to be compiled."""
        self.operations = 0.0
        """About how many a point takes."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Version, ()

    def record(self, form: Any, program: Any, before: Reach, after: Reach) -> None:
        """Note a trace, and how the functions' surroundings were before and after it."""
        self.outlines[form] = outline(program)
        self.operations = max(self.operations, operations(program) / math.prod(form.task.batch))
        if before.fingerprint not in self.fingerprints:
            self.fingerprints.clear()
        elif after.fingerprint is not None:  # Tracing may itself count a call or fill a cache.
            self.fingerprints.add(after.fingerprint)


def surroundings(functions: Functions) -> Reach:
    """All that the functions can reach, apart from their data."""
    return reach_of(_static_part(functions))


def versioned(functions: Functions, retrace: Callable[[Functions, Any], Any]) -> Functions:
    """The functions with the version that holds now. `retrace` gives their program for a form."""
    static = _static_part(functions)
    versions, (fingerprint, arrays, _) = _versions(static, float_type()), reach_of(static)
    for version in versions[::-1]:
        if fingerprint in version.fingerprints:
            return replace(functions, version=version)
    refresh(arrays)
    if versions and _still_holds(versions[-1], functions, retrace, fingerprint):
        version = versions[-1]
    else:
        version = Version()
        versions[:] = [*versions[1 - _KEPT :], version]
    if fingerprint is not None:
        version.fingerprints = {fingerprint, reach_of(static).fingerprint} - {None}
    else:
        version.fingerprints = set()
    return replace(functions, version=version)


def _still_holds(version: Version, functions: Functions, retrace: Any, fingerprint: Any) -> bool:
    if not version.outlines:
        return fingerprint is None
    try:
        known = list(version.outlines.items())
        return all(outline(retrace(functions, form)) == old for form, old in known)
    except Exception:  # The old shapes no longer fit. A real fault shows again in the next trace.
        return False


def _static_part(functions: Functions) -> Any:
    return jax.tree.structure(replace(functions, version=None))


@lru_cache(1024)
def _versions(static: Any, dtype: Any) -> list[Version]:
    return []
