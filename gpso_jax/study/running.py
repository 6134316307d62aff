"""Calling a sweep's program: once, or on a lone CPU device once from each of several threads."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gpso_jax.backend.compiling import (
    WHOLE_KERNELS,
    fills_the_cores,
    inside_jit,
    jitted,
    usable_cores,
)
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.pytree import float_type, is_traced
from gpso_jax.study.program import Job, Outcome, is_cpu, outcomes_of

_WORTH_THREADS = 2e6
"""Coordinates that are moved in all, from which a job outlasts the start of threads."""


def run_jobs(jobs: list[Job], key: Any) -> list[Outcome]:
    """`outcomes_of` the jobs, compiled."""
    busy = all(fills_the_cores(job.mesh) for job in jobs)
    outermost = not (is_traced((jobs, key)) or inside_jit())
    if outermost and (threads := min(map(_threads_for, jobs))) > 1:
        return _in_threads(jobs, key, threads)
    return jitted(outcomes_of, *[WHOLE_KERNELS] * (busy and outermost))(jobs, key)


def _threads_for(job: Job) -> int:
    """How many of a job's chunks to run at a time. One CPU device would take them in turn."""
    problem = job.problems.shared
    versions = [each.functions.version for each in job.problems.branches]
    # A callback may not be safe in threads, and it leaves the operations open.
    plain = all(version is not None and version.operations < math.inf for version in versions)
    runs = job.slots[..., 0].size * len(job.problems)
    work = runs * job.population * job.iterations * problem.space.size
    if not (plain and is_cpu(job.mesh) and job.mesh.size == 1 and work >= _WORTH_THREADS):
        return 1
    return min(usable_cores(), len(job.slots))


def _in_threads(jobs: list[Job], key: Any, threads: int) -> list[Outcome]:
    """Equal shares of the chunks, the last filled up with repeats."""

    def share(job: Job, number: int) -> Job:
        size = -(-len(job.slots) // threads)
        chosen = np.arange(number * size, (number + 1) * size).clip(max=len(job.slots) - 1)
        return replace(job, slots=job.slots[chosen])

    shares = [([share(job, number) for job in jobs], key) for number in range(threads)]
    program = jitted(outcomes_of, WHOLE_KERNELS)
    compiled, dtype = program.lower(*shares[0]).compile(), float_type()

    def run(arguments: Any) -> list[Outcome]:
        with working_in(dtype):  # The caller's precision may be its thread's own.
            return jax.device_get(compiled(*arguments))

    pool = ThreadPoolExecutor(threads)
    try:
        parts = list(pool.map(run, shares))
    finally:
        pool.shutdown(wait=False)
    return [
        jax.tree.map(lambda *rows, job=job: np.concatenate(rows)[: len(job.slots)], *own)
        for job, *own in zip(jobs, *parts, strict=True)
    ]
