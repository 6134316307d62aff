"""The kinds and tolerances of a problem's constraints, and their violation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import dot
from gpso_jax.problem.problem import Problem


class Constraints(NamedTuple):
    """For each constraint, whether it is an equality, and its tolerance."""

    equality: np.ndarray
    tolerance: jax.Array

    @classmethod
    def of(cls, problem: Problem, counts: tuple[int, int]) -> "Constraints":
        """Those of a problem with these numbers of inequalities and equalities."""
        equality = np.arange(sum(counts)) >= counts[0]
        return cls(equality, jnp.where(equality, problem.tolerance[1], problem.tolerance[0]))

    def violations(self, outputs: jax.Array) -> jax.Array:
        """How far each constraint is from holding. The last axis has the cost, then the rest."""
        values = outputs[..., 1:]
        return jnp.where(
            np.broadcast_to(self.equality, values.shape) | (values > 0), abs(values), 0
        )

    def penalty(self, penalties: jax.Array, outputs: jax.Array) -> jax.Array:
        """The price of the violations beyond half the tolerance; NaN if a constraint is NaN."""
        values = jnp.where(self.equality, abs(outputs[1:]), outputs[1:])
        return dot(penalties, jnp.maximum(values - self.tolerance / 2, 0))

    def gain(self, penalties: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        """By how much the cost plus the `penalty` falls from the old outputs to the new."""
        return old[0] - new[0] + (self.penalty(penalties, old) - self.penalty(penalties, new))
