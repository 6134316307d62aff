"""Judging a trial point by the ℓ1 merit function φ = f + Σ μ·violation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.branching import materialize_bools
from gpso_jax.backend.linear import dot
from gpso_jax.search.local import settings
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.slopes import Linear


class Judgement(NamedTuple):
    """How a trial compares with the iterate that it was planned from."""

    defined: jax.Array
    """Whether all of its values are finite."""
    accepted: jax.Array
    current: jax.Array
    """φ at the iterate."""
    predicted: jax.Array
    """The reduction of φ that the model promised."""
    actual: jax.Array

    @property
    def ratio(self) -> jax.Array:
        """ρ, the actual reduction over the predicted."""
        least = np.finfo(self.actual.dtype).tiny
        return jnp.where(self.defined, self.actual / jnp.maximum(self.predicted, least), -1)


def merit(values: jax.Array, penalties: jax.Array, constraints: Constraints) -> jax.Array:
    """φ for each row of values: the cost, then the constraints."""
    return values[:, 0] + dot(constraints.violations(values), penalties)


def is_stranded(found: Linear, length: jax.Array, constraints: Constraints) -> jax.Array:
    """Whether a step of this length has ended where a violated constraint shows no way back.

    A constraint that levels off, as a product does at zero, can cost less in φ than the step gains.
    """
    mended = settings.WAY_BACK * length * abs(found.slopes[1:]).sum(1)
    return (constraints.violations(found.values) > constraints.tolerance + mended).any()


def judge(
    values: jax.Array,
    penalties: jax.Array,
    constraints: Constraints,
    forced: jax.Array,
    stranded: jax.Array,
) -> Judgement:
    """The rows of `values` are at the iterate, the one before, the model's trial and the real one.

    A `forced` trial is accepted if it has values at all.
    """
    current, previous, expected, reached = merit(values, penalties, constraints)
    defined = jnp.isfinite(values[3]).all()
    # A good step along a curved constraint can raise φ for a moment (the Maratos effect).
    to_beat = jnp.maximum(current, previous) if len(penalties) else current
    accepted = materialize_bools(defined & (forced | (reached < to_beat) & ~stranded))
    return Judgement(defined, accepted, current, current - expected, current - reached)
