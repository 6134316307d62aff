"""The process designs in 32 bits, an accelerator's usual precision.

With GPSO_ACCELERATOR_FORM=1 in the environment, a CPU runs the form that an accelerator would.
"""

import functools

import jax

from experiments.sets import designs


def _in_32_bits(function):
    @functools.wraps(function)
    def narrowed(*arguments):
        jax.config.update("jax_enable_x64", False)
        try:
            return function(*arguments)
        finally:
            jax.config.update("jax_enable_x64", True)

    return narrowed


SETS = {
    f"{name}-32bit": usual._replace(
        note=f"In 32 bits. {usual.note}",
        tasks=_in_32_bits(usual.tasks),
        measure=_in_32_bits(usual.measure),
        sample=None,
    )
    for name, usual in designs.SETS.items()
    if name in ("examples", "cec2020")
}
