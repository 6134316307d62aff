"""Rounding to decimal places as AMPL's library does it, in `numpy` or `jax.numpy` (`xp`).

Scaling by a power of ten is itself rounded: 0.15 lies below 3/20, yet 10 · 0.15 is exactly 1.5,
and 100 · 0.29 is less than 29. So the scaled value only proposes a result.
"""

from typing import Any

import numpy as np

_POWERS = np.array([float(f"1e{exponent}") for exponent in range(309)])
"""A table, because `pow` need not be exact. These are, up to 1e22."""


def round_to(xp: Any, value: Any, places: Any) -> Any:
    """The nearest decimal to the exact binary value, and at a true tie the even one."""
    size, grid = xp.abs(value), _Grid(xp, places)
    steps = grid.steps(size)
    half = xp.floor(steps) + 0.5
    beyond = xp.where(
        grid.fine, _excess(xp, size, grid.scale, half), -_excess(xp, half, grid.scale, size)
    )
    seeming_tie = (steps == half) & (steps < grid.most_steps / 2)
    nearest = xp.round(xp.where(seeming_tie, half + xp.sign(beyond) / 2, steps))
    return xp.where(steps < grid.most_steps, xp.sign(value) * grid.size(nearest), value)


def truncate_to(xp: Any, value: Any, places: Any) -> Any:
    """The next decimal toward zero. A float that stands for such a decimal is left as it is."""
    size, grid = xp.abs(value), _Grid(xp, places)
    steps = grid.steps(size)
    nearest = xp.round(steps)
    below = xp.where(grid.size(nearest) > size, nearest - 1, nearest)
    return xp.where(steps < grid.most_steps, xp.sign(value) * grid.size(below), value)


def round_to_digits(xp: Any, value: Any, digits: Any) -> Any:
    """Round to significant digits. No digits at all means full precision."""
    whole_digits = xp.floor(xp.log10(xp.where(value == 0, 1, xp.abs(value)))) + 1
    rounded = round_to(xp, value, xp.maximum(xp.trunc(digits), 1) - whole_digits)
    return xp.where(xp.trunc(digits) == 0, value, rounded)


class _Grid:
    """The multiples of 10 to the power of minus `places`, whose fraction is dropped."""

    def __init__(self, xp: Any, places: Any) -> None:
        limits = np.finfo(places.dtype)
        powers = _POWERS[: int(np.log10(limits.max)) + 1].astype(places.dtype)
        exponent = xp.fmin(xp.abs(places), len(powers) - 1).astype(np.int32)
        self.xp, self.fine, self.scale = xp, places >= 0, xp.asarray(powers)[exponent]
        self.most_steps = 2.0 ** (limits.nmant + 1)
        """From here on, the floats are further apart than the decimals."""

    def steps(self, size: Any) -> Any:
        return self.xp.where(self.fine, size * self.scale, size / self.scale)

    def size(self, steps: Any) -> Any:
        return self.xp.where(self.fine, steps / self.scale, steps * self.scale)


def _excess(xp: Any, a: Any, b: Any, product: Any) -> Any:
    """The exact a·b minus a `product` that is close to it, by Dekker's method."""
    (a_high, a_low), (b_high, b_low) = _split(xp, a), _split(xp, b)
    return a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def _split(xp: Any, value: Any) -> tuple[Any, Any]:
    """Two parts with half the bits each. Veltkamp's way fails if a compiler fuses its steps."""
    mantissa, _ = xp.frexp(value)
    shift = 2.0 ** ((np.finfo(value.dtype).nmant + 1) // 2)
    high = xp.round(mantissa * shift) / shift * (value / mantissa)
    return high, value - high
