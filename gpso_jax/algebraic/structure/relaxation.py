"""A linear program that holds at every feasible point of a box.

Products get McCormick's four planes. A function gets tangents on its convex side, on a grid and at
points already visited, which is outer approximation, and a secant on the other. Where a factor is
fixed or a range is narrow, the program is exact or nearly so.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.functions import FUNCTIONS
from gpso_jax.algebraic.structure.highs import Program
from gpso_jax.algebraic.structure.lifted import PRODUCT, Lifted
from gpso_jax.algebraic.structure.propagation import Box, range_of

_STEEPEST = 1e7
"""A plane with a larger coefficient would only upset the solver."""

_Planes = tuple[np.ndarray, ...]
"""Terms, a side (1 for below), slopes by both arguments and a constant; arrays that broadcast."""


def sides_needed(model: Lifted) -> np.ndarray:
    """Whether each term must be held from below, and from above."""
    terms = model.rows.matrix[:, model.size :]
    capped, floored = np.isfinite(model.row_high), np.isfinite(model.row_low)
    capped[0] = True
    rising, falling = (terms > 0).T, (terms < 0).T
    inner = np.bincount(model.arguments.matrix.indices, minlength=terms.shape[1] + model.size)
    direct = [rising @ capped | falling @ floored, falling @ capped | rising @ floored]
    return np.array(direct) | (inner[model.size :] > 0)


def bends(kind: str, low: np.ndarray, high: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """1 where a function is convex on a range, −1 where it is concave, and else 0."""
    function = FUNCTIONS[kind]
    low, high = np.clip([low, high], *function.domain)
    near = np.clip([[-1e-3], [1e-3]], low, high)
    if not function.periodic:  # Far out, a curvature may round to zero.
        low, high = np.clip([low, high], near[0] - 10, near[1] + 10)
    signs = np.nan_to_num(np.sign(function.curvature(np.array([low, high, *near]), exponents)))
    broken = (exponents < 0) & (low < 0) & (high > 0)
    broken |= function.periodic & (high - low >= np.pi)
    return np.where(broken, 0, signs.max(0) + signs.min(0)).clip(-1, 1)


def is_convex(model: Lifted, needed: np.ndarray, box: Box) -> bool:
    """Whether the model is seen to be convex and smooth in a box, apart from its integers."""
    (low, other_low), (high, other_high) = (
        np.reshape(s, (2, -1)) for s in range_of(model.arguments, box)
    )
    for kind, terms in model.kinds.items():
        terms = terms[(low[terms] < high[terms]) & needed[:, terms].any(0)]
        if kind == PRODUCT:
            if (other_low[terms] < other_high[terms]).any():
                return False
            continue
        if kind == "abs" and ((low[terms] < 0) & (high[terms] > 0)).any():
            return False  # A local search can stall at the kink.
        bend = bends(kind, low[terms], high[terms], model.exponents[terms])
        if (needed[0, terms] & (bend <= 0)).any() or (needed[1, terms] & (bend >= 0)).any():
            return False
    return True


def relaxed(model: Lifted, needed: np.ndarray, box: Box, visited: np.ndarray, grid: int) -> Program:
    """Its cost lacks the objective's constant. `visited` has the first arguments at some points."""
    count = len(model.exponents)
    planes = [np.zeros((5, 0))]
    for found in _planes(model, range_of(model.arguments, box), visited, grid):
        planes.append(np.reshape(np.broadcast_arrays(*found), (5, -1)))
    every = np.concatenate(planes, axis=1)
    sound = (
        (abs(every[2:4]) < _STEEPEST).all(0) & (abs(every[4]) < _STEEPEST**1.5) & (every[1] != 0)
    )
    every = every[:, sound & needed[(every[1] < 0).astype(int), every[0].astype(int)]]
    terms, (_, side, first, second, constant) = every[0].astype(int), every
    index = np.arange(len(terms))
    places = np.tile(index, 2), np.concatenate([terms, count + terms])
    slopes = sparse.csr_array((np.concatenate([first, second]), places), (len(terms), 2 * count))
    own = sparse.csr_array(
        (np.ones(len(terms)), (index, model.size + terms)), (len(terms), len(box.low))
    )
    constant = constant + slopes @ model.arguments.offset
    matrix, offset = model.rows
    return Program(
        matrix[[0]].toarray()[0],
        sparse.vstack([matrix[1:], own - slopes @ model.arguments.matrix], format="csr"),
        Box(
            np.concatenate([(model.row_low - offset)[1:], np.where(side > 0, constant, -np.inf)]),
            np.concatenate([(model.row_high - offset)[1:], np.where(side > 0, np.inf, constant)]),
        ),
        box,
        model.is_badly_scaled,
    )


def _planes(model: Lifted, ranges: Box, visited: np.ndarray, grid: int) -> Iterator[_Planes]:
    ends = np.reshape(ranges, (2, 2, -1))
    for kind, terms in model.kinds.items():
        first, second = ends[:, 0, terms], ends[:, 1, terms]
        if kind == PRODUCT:
            # A fixed factor needs no bounds on the other.
            fixed = first[0] == first[1], second[0] == second[1]
            u = np.where(fixed[1] & ~fixed[0], 0, first)[:, None]
            v = np.where(fixed[0] & ~fixed[1], 0, second)[None]
            side = np.array([[1, -1], [-1, 1]])[..., None]
            yield terms, side, v, u, -u * v
            continue
        function, exponents = FUNCTIONS[kind], model.exponents[terms]
        low, high = np.clip(first, *function.domain)
        bend = np.where(low < high, bends(kind, low, high, exponents), 0)
        slope = (function.value(high, exponents) - function.value(low, exponents)) / (high - low)
        yield terms, -bend, slope, np.zeros(1), function.value(low, exponents) - slope * low
        at = np.sort(
            np.concatenate([_grid(kind, low, high, grid), np.clip(visited[:, terms], low, high)]),
            axis=0,
        )
        slopes = function.slope(at, exponents)
        new = ~(abs(np.diff(slopes, axis=0, prepend=np.nan)) <= 1e-4 * abs(slopes))
        yield terms, bend * new, slopes, np.zeros(1), function.value(at, exponents) - slopes * at


def _grid(kind: str, low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    """Places for tangents: even, or in even ratios where the function flattens out."""
    anchor = np.clip(0, low, high)
    reach = 10 if kind == "exp" else 1e3 * (1 + abs(anchor))
    low, high = (
        np.where(low < anchor - 1e6, anchor - reach, low),
        np.where(high > anchor + 1e6, anchor + reach, high),
    )
    shares = np.linspace(0, 1, count)[:, None]
    start = np.maximum(low, 1e-3 * high)
    by_ratio = (low >= 0) & (high > 0) & (kind != "exp")
    return np.where(
        by_ratio & (shares > 0), start * (high / start) ** shares, low + (high - low) * shares
    )
