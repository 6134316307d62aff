"""Refusing, before anything is allocated, what cannot fit in memory."""

import contextlib
import os
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import jax


@cache
def capacity() -> float:
    """The bytes of memory that one device has; infinite if that cannot be found out."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limits)


def check_fits(needed: float, what: str, advice: str) -> None:
    """Raise `MemoryError` if `needed` bytes are more than there are."""
    if needed > capacity():
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but there are only "
            f"{capacity() / 1e9:,.1f} GB. {advice}"
        )


def program_bytes(compiled: Any) -> int:
    """The memory that a compiled program needs on one device; 0 if the compiler does not say."""
    # Asking XLA takes longer than many a run, so each program is asked once.
    known = _known(compiled.runtime_executable())
    if not known:
        known.append(compiled.memory_analysis())
    if (use := known[0]) is None:
        return 0
    held = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    return held - use.alias_size_in_bytes


def check_program_fits(compiled: Any) -> None:
    """Refuse a compiled program that is too large, the user's functions included."""
    advice = "Pass batch_size= to evaluate fewer points at once, or lower the population."
    check_fits(program_bytes(compiled), "Evaluating this problem", advice)


@lru_cache(16)
def _known(executable: Any) -> list[Any]:
    return []
