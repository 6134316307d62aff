"""Whether a descent is worth going on with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import materialize_bools
from gpso_jax.backend.linear import dot
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.merit import Judgement
from gpso_jax.search.local.planning import Plan
from gpso_jax.search.local.slopes import Linear


class Trial(NamedTuple):
    """A step that has been evaluated and judged."""

    origin: Linear
    plan: Plan
    found: Linear
    judgement: Judgement
    length: jax.Array
    """As a share of the largest trust region."""
    binding: jax.Array
    """Whether the trust radius cut it short."""
    fresh: jax.Array
    """Whether it is a new start, which has nothing to do with `origin`."""
    forced: jax.Array


class Verdict(NamedTuple):
    """How a descent stands."""

    gain: jax.Array
    """An estimate of what one more step would gain; infinite if there is none yet."""
    finished: jax.Array
    """It has converged, or has had its share of steps."""
    failed: jax.Array
    """No feasible point is near, or the functions have no value here."""
    feasible: jax.Array
    """Whether the constraints nearly hold."""


def is_exact(trial: Trial, constraints: Constraints) -> jax.Array:
    """Whether the model was exact and the step ran its course, so that no more is to be found."""
    found, eps = trial.found, float(np.finfo(trial.length.dtype).eps)
    scale = abs(found.values - trial.origin.values) + eps**0.25 * abs(found.values)
    error = settings.EXACT_SLOPE * abs(found.slopes).sum(1) * trial.length
    close = abs(found.values - trial.plan.values) <= settings.EXACT_VALUE * scale + error
    violated = constraints.violations(found.values) > constraints.tolerance
    matters = jnp.concatenate([np.ones(1, bool), violated])
    return trial.judgement.accepted & ~trial.fresh & ~trial.binding & (close | ~matters).all()


def count_stalls(
    stalls: jax.Array, trial: Trial, exact: jax.Array, constraints: Constraints
) -> jax.Array:
    """The steps in a row that could not meet the constraints and came no closer, or had no value.

    One whose least violation came out as predicted counts for all.
    """
    plan, judgement = trial.plan, trial.judgement
    values = jnp.stack([trial.origin.values, plan.values, trial.found.values])
    before, predicted, after = dot(constraints.violations(values), plan.weights)
    advancing = trial.binding & (judgement.ratio > settings.GOOD_RATIO)
    stalled = ~judgement.accepted | (after > settings.STALLED_VIOLATION * before) & ~advancing
    certain = exact | ~trial.binding & (abs(after - predicted) < settings.AS_PREDICTED * predicted)
    blocked = stalls + (stalled & ~trial.forced).astype(jnp.int32)
    blocked = jnp.where(certain, settings.MOST_STALLS, blocked)
    undefined = stalls + trial.forced.astype(jnp.int32)
    return jnp.where(
        judgement.defined,
        jnp.where(plan.blocked & ~trial.fresh, blocked, 0),
        jnp.where(trial.fresh, settings.MOST_STALLS, undefined),
    )


def verdict(
    trial: Trial,
    iterate: Linear,
    exact: jax.Array,
    stalls: jax.Array,
    age: jax.Array,
    box: Box,
    constraints: Constraints,
) -> Verdict:
    """The verdict on a descent that stands at `iterate` after `trial`."""
    judgement, origin = trial.judgement, trial.origin.x
    slack = constraints.violations(iterate.values) - constraints.tolerance
    still = (abs(trial.found.x - origin) <= settings.NEGLIGIBLE_STEP * box.small_step(origin)).all()
    flat = is_negligible(judgement.predicted, judgement.current) & (slack <= 0).all()
    unknown = trial.forced | trial.binding & (judgement.ratio > settings.POOR_RATIO)
    gain = jnp.maximum(abs(judgement.predicted), judgement.actual)
    near = slack <= settings.NEARLY_FEASIBLE * abs(iterate.slopes[1:]).sum(1)
    return Verdict(
        gain=jnp.where(exact, 0, jnp.where(unknown, jnp.inf, gain)),
        finished=materialize_bools(
            (still | flat) & ~trial.forced | (age >= longest_descent(len(origin)))
        ),
        failed=materialize_bools(stalls >= settings.MOST_STALLS),
        feasible=near.all() & (judgement.accepted | ~trial.forced),
    )


def is_negligible(gain: jax.Array, value: jax.Array) -> jax.Array:
    """Whether a gain is lost in the rounding of `value`."""
    return abs(gain) <= settings.NEGLIGIBLE_GAIN * float(np.finfo(value.dtype).eps) * abs(value)


def longest_descent(size: int) -> int:
    """The most iterations that a descent in `size` coordinates gets."""
    fixed, each = settings.LONGEST_DESCENT
    return fixed + each * size
