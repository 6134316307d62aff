"""Finite boxes for a search over variables whose bounds may be infinite."""

from typing import NamedTuple

import numpy as np

from gpso_jax.algebraic.nl.model import Model
from gpso_jax.algebraic.nl.operators import JUMPING
from gpso_jax.algebraic.nl.tighten import stated_bounds
from gpso_jax.problem.pytree import float_type

_LIMIT = 1e9
"""How far the search may go where the file sets no bound."""

_WIDE = 1e7
"""A range wider than this says nothing about the size of its variable."""

_LEAST_REACH, _MOST_TYPICAL = 10.0, 1e4


class Boxes(NamedTuple):
    """Where the search may go, and where it starts."""

    search: tuple[np.ndarray, np.ndarray]
    focus: tuple[np.ndarray, np.ndarray]
    start: np.ndarray | None
    limits: tuple[np.ndarray, np.ndarray]
    """The bounds in `search` that do not follow from the model; infinite for the others."""

    @property
    def assumed(self) -> np.ndarray:
        """Which variables have such a limit."""
        return np.isfinite(self.limits[0]) | np.isfinite(self.limits[1])

    def at_limit(self, x: np.ndarray) -> np.ndarray:
        """Which variables have come within a tenth of such a limit."""
        return (x <= 0.9 * self.limits[0]) | (x >= 0.9 * self.limits[1])


def choose_boxes(model: Model, low: np.ndarray, high: np.ndarray) -> Boxes:
    """The boxes for tightened bounds `low` and `high`."""
    anchor = np.clip(np.nan_to_num(model.start), low, high)
    anchor = np.where(model.integer, np.round(anchor), anchor)
    limit = np.maximum(_LIMIT, 1e3 * np.minimum(np.abs(anchor), 1e30))
    stated_low, stated_high = stated_bounds(model)
    floor = np.where(np.isinf(stated_low), np.minimum(np.maximum(low, -limit), anchor), low)
    ceiling = np.where(np.isinf(stated_high), np.maximum(np.minimum(high, limit), anchor), high)
    # Beyond this, floats cannot tell a whole number from its neighbours and the halves between.
    exact = np.where(model.integer, 2.0 ** (np.finfo(float_type()).nmant - 1), np.inf)
    floor, ceiling, anchor = (np.clip(x, -exact, exact) for x in (floor, ceiling, anchor))

    width = ceiling - floor
    known = ~model.integer & (width > 0) & (width <= _WIDE)
    typical = min(np.median(width[known]), _MOST_TYPICAL) if known.any() else 0.0
    reach = np.maximum(np.where(model.integer, 0, typical), _LEAST_REACH) + 2 * np.abs(anchor)
    wide = (width > _WIDE) | (floor > low) | (ceiling < high)
    focus = (
        np.where(wide, np.maximum(anchor - reach, floor), floor),
        np.where(wide, np.minimum(anchor + reach, ceiling), ceiling),
    )
    # AMPL starts at zero, moved into the bounds. A jump often singles that point out, as a fixed
    # charge does, and then no slope leads there.
    jumps = any(node.operator in JUMPING for node in model.nodes)
    start = anchor if jumps or not np.isnan(model.start).all() else None
    limits = np.where(floor > low, floor, -np.inf), np.where(ceiling < high, ceiling, np.inf)
    return Boxes((floor, ceiling), focus, start, limits)
