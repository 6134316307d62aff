"""Mapping a JAX function over runs, in the same way for us and for evosax."""

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def over_runs(search, work, devices):
    """`search(key, centre)` as one jitted call over all runs, shared among the devices."""
    mapped = jax.vmap(search)
    if devices > 1:
        mesh, split = Mesh(np.array(jax.devices()[:devices]), ("runs",)), PartitionSpec("runs")
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)

    @jax.jit
    def run(seed, centres):
        if work.runs == 1:
            return search(jax.random.key(seed), centres[0])[None]
        return mapped(jax.random.split(jax.random.key(seed), work.runs), centres)

    centres = work.centres()
    return lambda seed: run(seed, centres)
