"""Devices that XLA compiles for from a description alone."""

import os
import socket
from typing import NamedTuple

from jax.experimental import topologies


class Gpu(NamedTuple):
    """The figures of NVIDIA's data sheets in which two GPUs differ. Sizes are in bytes."""

    capability: tuple[int, int]
    cores: int
    threads_per_core: int
    shared_memory: int
    bandwidth: int
    memory: int

    def description(self, name):
        """XLA's `GpuTargetConfigProto`, as text."""
        info = {
            "core_count": self.cores,
            "threads_per_core_limit": self.threads_per_core,
            "shared_memory_per_core": self.shared_memory,
            "shared_memory_per_block_optin": self.shared_memory,
            "memory_bandwidth": self.bandwidth,
            "device_memory_size": self.memory,
            "cuda_compute_capability": _version(*self.capability),
        }
        return _message(
            gpu_device_info="{" + _message(**_EVERY_GPU, **info) + "}",
            platform_name='"CUDA"',
            device_description_str=f'"{name}"',
            runtime_version=_version(12, 8),
            dnn_version_info=_version(9, 7),
        )


GPUS = {
    "t4": Gpu((7, 5), 40, 1024, 64 * 1024, 320 * 10**9, 16 * 10**9),
    "a100": Gpu((8, 0), 108, 2048, 163 * 1024, 1555 * 10**9, 40 * 10**9),
}
TPU = "v5e"
_EVERY_GPU = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.5,
    "fpus_per_core": 64,
    "l2_cache_size": 4 * 2**20,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
}


def described_device(name):
    """A device to compile for."""
    if name in GPUS:
        options = {"topology": "1x1x1", "target_config": GPUS[name].description(name)}
        return topologies.get_topology_desc(name, "cuda", **options).devices[0]
    if {interface for _, interface in socket.if_nameindex()} - {"lo"}:
        raise SystemExit(
            "libtpu looks for a cloud's metadata server, so it is loaded only without a network. "
            "Put `unshare -n` before this command."
        )
    os.environ["TPU_SKIP_MDS_QUERY"] = "1"
    os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"
    os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
    return topologies.get_topology_desc(f"{TPU}:2x2", "tpu").devices[0]


def _message(**fields):
    return " ".join(f"{name}: {value}" for name, value in fields.items())


def _version(major, minor):
    return "{" + _message(major=major, minor=minor) + "}"
