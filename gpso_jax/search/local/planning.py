"""From a local model to the next trial point, by a quadratic program scaled to size 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import diagonal, dot, finite
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.quadratic import MOST_ITERATIONS, Program, price, solve_program
from gpso_jax.search.local.slopes import Linear


class Region(NamedTuple):
    """Where a trial may lie: within the node's bounds, and at most `reach` from the last point."""

    low: jax.Array
    high: jax.Array
    reach: jax.Array


class Plan(NamedTuple):
    """A trial point, and what the model predicts there."""

    x: jax.Array
    values: jax.Array
    multipliers: jax.Array
    """λ."""
    weights: jax.Array
    """What puts the constraints on one scale."""
    penalties: jax.Array
    """μ, the price of each constraint's violation in the merit function."""
    blocked: jax.Array
    """Whether even the linearised constraints cannot be met."""
    limited: jax.Array
    """Whether the trust region cut the step short."""
    bend: jax.Array
    """The part of the expected cost that comes from curvature, which is only an estimate."""


def plan(
    iterate: Linear,
    hessian: jax.Array,
    box: Box,
    region: Region,
    constraints: Constraints,
) -> Plan:
    """The best point of the local model in a region."""
    (x, values, slopes), (equality, tolerance) = iterate, constraints
    eps = float(np.finfo(x.dtype).eps)
    centre = jnp.clip(x, region.low, region.high)
    low = jnp.maximum(region.low, centre - region.reach)
    high = jnp.minimum(region.high, centre + region.reach)
    width, free = high - low, high > low
    scale, shift = width / box.unit, (centre - x) / box.unit

    gradient = scale * (slopes[0] + dot(hessian, shift))
    curvature = scale[:, None] * hessian * scale[None]
    size = jnp.maximum(abs(gradient), 1e3 * eps * curvature.ravel()[:: len(x) + 1]).max()
    size = jnp.where(size > 0, size, 1)
    rows = slopes[1:] * scale[None]
    norms = abs(rows).sum(1)
    weights = finite(1 / norms)
    # Aim inside each inequality by its rounding error, unless the tolerance covers that.
    rounding = 4 * eps * dot(abs(slopes[1:]), abs(x) / box.unit)
    margin = jnp.where(equality, 0, jnp.maximum(rounding - tolerance / 2, 0))
    program = Program(
        gradient=gradient / size,
        # The ridge keeps still what the objective does not care about.
        hessian=curvature / size + diagonal(jnp.full_like(x, eps ** (1 / 3))),
        # A row moves by at most 1, so beyond that only its sign matters.
        values=jnp.clip(weights * (values[1:] + dot(slopes[1:], shift) + margin), -2, 2),
        rows=weights[:, None] * rows,
        low=jnp.where(free, (low - centre) / width, -1),
        high=jnp.where(free, (high - centre) / width, 1),
        equality=equality,
    )
    u, multipliers = solve_program(program, _most_iterations(program))
    trial = jnp.clip(centre + width * finite(u), low, high)
    trial = jnp.where(u <= program.low, low, jnp.where(u >= program.high, high, trial))

    step = (trial - x) / box.unit
    bend = dot(step, dot(hessian, step)) / 2
    expected = values + dot(slopes, step) + jnp.where(np.arange(len(values)) == 0, bend, 0)
    multipliers = jnp.where(norms > 0, multipliers, 0)
    # Multipliers that only reflect the price of violation say nothing about curvature.
    trusted = abs(multipliers).max(initial=0) < price(x.dtype) / 2
    at_edge = (trial == low) & (low > region.low) | (trial == high) & (high < region.high)
    left = constraints.violations(expected)
    return Plan(
        x=trial,
        values=expected,
        multipliers=jnp.where(trusted, size * weights * multipliers, 0),
        weights=finite(1 / abs(slopes[1:]).sum(1)),
        penalties=size
        * weights
        * jnp.maximum(settings.PENALTY_MARGIN * abs(multipliers), settings.LEAST_PENALTY),
        blocked=(left > tolerance + rounding + eps**0.4 * norms).any(),
        limited=at_edge.any(),
        bend=bend,
    )


def _most_iterations(program: Program) -> int:
    """The limit of the interior-point method. An accelerator makes all of these iterations."""
    if program.gradient.dtype == np.float64:
        return MOST_ITERATIONS
    fixed, unknowns_each = settings.ITERATIONS_IN_32_BITS
    return min(fixed + sum(program.rows.shape) // unknowns_each, MOST_ITERATIONS)
