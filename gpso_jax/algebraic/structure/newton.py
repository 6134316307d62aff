"""Newton's step on the rows that a linear program found active."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gpso_jax.algebraic.structure.lifted import entries
from gpso_jax.algebraic.structure.linearisation import Linearisation


class Newton(NamedTuple):
    """A step that goes on from that of the linear program."""

    step: np.ndarray
    share: float
    """How much of it the bounds and the other rows let through."""
    correction: Callable[[np.ndarray], np.ndarray]
    """The step that takes these errors out of the active rows."""


def bend(model: Linearisation, hessian: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The Hessian, given by its entries, times a step."""
    pattern = model.sub.hessian
    return np.bincount(entries(pattern), hessian * step[pattern.indices], len(step))


def newton(
    model: Linearisation,
    hessian: np.ndarray,
    damping: np.ndarray,
    x: np.ndarray,
    first: np.ndarray,
    moving: np.ndarray,
    active: np.ndarray,
) -> Newton | None:
    """From `x + first`, in the variables `moving`. None if the damped model has no minimum."""
    sub, count = model.sub, int(moving.sum())
    place = np.cumsum(np.append(moving, active)) - 1
    left, right = entries(sub.hessian), sub.hessian.indices
    curved, held = moving[left] & moving[right], moving[model.column] & active[model.row]
    rows, columns, own = (
        place[len(x) + model.row[held]],
        place[model.column[held]],
        np.arange(count),
    )
    values = np.concatenate([hessian[curved], *[model.entries[held]] * 2, damping[moving]])
    places = (
        np.concatenate([place[left[curved]], rows, columns, own]),
        np.concatenate([place[right[curved]], columns, rows, own]),
    )
    sub.effort.work += 1000 + len(values)
    try:
        factors = splu(sparse.csc_array((values, places), (place[-1] + 1,) * 2))
    except RuntimeError:  # Singular.
        return None

    def solved(slopes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        step = np.zeros(len(x))
        step[moving] = factors.solve(-np.append(slopes[moving], errors[active]))[:count]
        return step

    slopes = model.gradient + bend(model, hessian, first) + damping * first
    onward = solved(slopes, np.zeros(len(active)))
    if not slopes @ onward < 0:
        return None
    values = np.append(x + first, (model.values + model.change(first))[~active])
    rates = np.append(onward, model.change(onward)[~active])
    low, high = (
        np.append(own, row[~active]) for own, row in zip(sub.bounds, sub.limits, strict=True)
    )
    room = np.where(rates > 0, high - values, values - low).clip(0) + 1e-10
    share = min(1.0, (room / abs(rates)).min())
    return Newton(first + share * onward, share, lambda errors: solved(np.zeros(len(x)), errors))
