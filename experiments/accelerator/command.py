"""Compile the solvers for a GPU or a TPU that is not there, and count the launches in a step.

Nothing runs, so this measures no time. It fails if a program does not compile, if a GPU would wait
for the host, or if a step launches clearly more than its recorded count. `.ci/run accelerator`
shows what to install. For the TPU, put `unshare -n` before the command.
"""

import time

import jax
import numpy as np

from experiments.accelerator import launches
from experiments.accelerator.targets import GPUS, TPU, described_device
from experiments.accelerator.workloads import PEERS, STEPS, WORKLOADS

_SLACK = 1.05
"""A step may launch this multiple of its recorded count, and one kernel more."""


def add_arguments(parser):
    parser.add_argument("target", choices=[*GPUS, TPU])
    parser.add_argument(
        "--workloads",
        nargs="+",
        choices=[*WORKLOADS, *PEERS],
        help="default: all of ours for the T4, and the main ones for the others",
    )
    parser.add_argument(
        "--x64", action="store_true", help="in 64 bits, for which no count is recorded"
    )


def main(arguments):
    jax.config.update("jax_platforms", "cpu")  # Or JAX would look for the devices, and load libtpu.
    target, device = arguments.target, described_device(arguments.target)
    jax.config.update("jax_enable_x64", arguments.x64)
    usual = [name for name, workload in WORKLOADS.items() if target == "t4" or workload.a100]
    failed = False
    for name in arguments.workloads or usual:
        workload, start = (WORKLOADS | PEERS)[name], time.process_time()
        try:
            program = compiled(workload.program, device)
        except Exception as error:  # The other workloads are still worth knowing about.
            facts, faults = "", [f"it does not compile: {error!r}"]
        else:
            facts, faults = f"compiled in {time.process_time() - start:.0f} CPU s", []
            if target in GPUS:
                count, recorded = launches.count(program.as_text()), getattr(workload, target)
                facts += f", {count.launches / STEPS:.1f} launches in a step"
                faults = faults_of(count, None if arguments.x64 else recorded)
        failed |= bool(faults)
        print(f"{target} {name}: {facts}", *(f"FAILED: {fault}" for fault in faults), flush=True)
    return int(failed)


def compiled(program, device):
    """A function of a key, compiled for the device that its argument is said to be on."""
    placement = jax.NamedSharding(jax.sharding.Mesh([device], "device"), jax.P())
    key = jax.ShapeDtypeStruct((2,), np.uint32, sharding=placement)
    return jax.jit(program).lower(key).compile()


def faults_of(count, recorded):
    """What is wrong with a program's count, given the launches that are recorded for a step."""
    faults = [f"it waits for the host {count.waits} times"] if count.waits else []
    if recorded is not None and count.launches / STEPS > _SLACK * recorded + 1:
        faults.append(f"only {recorded} launches are recorded")
    return faults
