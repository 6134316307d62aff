"""How many runs of a sweep a device works on at once."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpso_jax.backend.compiling import inside_jit
from gpso_jax.backend.memory import capacity, program_bytes
from gpso_jax.run.setup import swarm_bytes
from gpso_jax.study.program import Job, is_cpu, lowered

_SHARE = 0.5
"""Of a device's memory, for one job. The rest is for the results and the user's own arrays."""
_USUAL_MEMORY = 16e9
"""The bytes that an accelerator is taken to have if it is not at hand: those of a T4."""


def laid_out(job: Job, settings: int, runs: int, chunk: int | None, key: Any) -> Job:
    """The job with its slots. Without a `chunk`, an accelerator takes as many as fit.

    Spare slots repeat the last.
    """
    problem, count = job.problems.shared, runs * settings
    portable = is_cpu(job.mesh) and not problem.host and chunk != 1 and inside_jit()
    job = replace(job, portable=portable, in_turn=chunk is None)

    def in_chunks(size: float) -> Job:
        size = int(max(min(size, -(-count // job.mesh.size)), 1))
        chunks = -(-count // (size * job.mesh.size)) * job.mesh.size
        slots = np.minimum(np.arange(chunks * size, dtype=np.int32), count - 1)
        return replace(job, slots=np.stack(divmod(slots, runs), -1).reshape(chunks, size, 2))

    if problem.host or (chunk is None and is_cpu(job.mesh) and not portable):
        # One run's arrays stay in a core's cache, and no simulator is called for a spare slot.
        return in_chunks(1)
    if chunk is not None:
        return in_chunks(chunk)
    available, size = _SHARE * capacity(), problem.space.size
    least = len(job.families) * swarm_bytes(problem, job.population)
    if portable:
        return in_chunks(_SHARE * _USUAL_MEMORY / least)
    job = in_chunks(available / least)
    # No solver holds more than a matrix of slopes for each particle and probe. If even that fits,
    # a compilation is saved.
    most = least * (1 + size / job.population) * (1 + size + sum(job.problems.counts))
    while (width := job.slots.shape[1]) > 1 and width * most > available:
        needed = program_bytes(lowered(job, key).compile())
        if needed <= available:
            break
        job = in_chunks(0.9 * width * available / needed)
    return job
