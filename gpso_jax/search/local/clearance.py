"""Descending along a constraint that has `keep_feasible`, beyond which there are no values.

A trial that is ruled out still shows that constraint's value. The step is then planned again with
the constraint moved inward by the model's error, which is a second-order correction (§15.6). Probes
look away from the constraint, and the trial leaves room for those that cannot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.linear import dot, finite
from gpso_jax.problem.pytree import where
from gpso_jax.search.local import settings
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.descent import Descent, review
from gpso_jax.search.local.planning import Plan
from gpso_jax.search.local.slopes import Linear
from gpso_jax.search.local.stencil import Stencil
from gpso_jax.search.local.termination import Verdict

_OVERSHOOT = 1.25
"""A correction's length over the error. At 1 it would land outside as often as not, and at 2 it
would give back all that a step gains on a linear cost."""
_ENTRY = 0.2
"""From outside, aim this share of the violation inside: Newton's steps tend to fall short."""
_MOST_MISSES = 12
"""After this many trials in a row that were ruled out, no allowed point is near."""
_NEAR = 3
"""A constraint within this many probes' lengths turns the probes away."""


class Clearance(NamedTuple):
    """What a descent knows of the constraints that rule points out."""

    kept: jax.Array
    """Which constraints have done so."""
    correction: jax.Array
    probe_reach: jax.Array
    """How far the last probes went towards each."""
    misses: jax.Array

    @classmethod
    def unknown(cls, constraints: int) -> "Clearance":
        """Before any evaluation."""
        nothing = jnp.zeros(constraints, float)
        return cls(jnp.zeros(constraints, bool), nothing, nothing, jnp.int32(0))

    def reviewed(
        self,
        descent: Descent,
        found: Linear,
        stencil: Stencil,
        table: jax.Array,
        box: Box,
        constraints: Constraints,
    ) -> tuple["Clearance", Descent, Verdict]:
        """`review`, for a trial that may have been ruled out, as may any of its probes."""
        origin = descent.iterate
        ruling = jnp.isnan(table[:, :1]) & (table[:, 1:] > 0) & ~constraints.equality[None]
        ruled, kept = ruling[0].any(), self.kept | ruling.any(0)
        missing = stencil.by_coordinate(jnp.isnan(table[1:] - table[:1]).T)
        older = jnp.where(descent.fresh, 0, origin.slopes)
        found = found._replace(slopes=jnp.where(missing, older, found.slopes))
        reviewed, verdict = review(descent, found, box, constraints)

        misses = jnp.where(ruled, self.misses + 1, 0)
        foreseen = origin.values + dot(origin.slopes, (found.x - origin.x) / box.unit)
        error = jnp.where(descent.fresh, _ENTRY * table[0], table[0] - foreseen)[1:]
        correction = _OVERSHOOT * jnp.where(kept & (error > 0), finite(error), 0)
        # Every other miss counts as a rejection. The error falls with the square of the step.
        again = ruled & (descent.fresh | (misses % 2 == 1)) & (misses < _MOST_MISSES)
        correction *= jnp.where(again, 1, jnp.where(ruled, settings.GROWTH_IF_REJECTED**2, 0))
        # A start that is ruled out has nothing to go by but the constraints, until they hold.
        outside = Linear(found.x, finite(table[0]), found.slopes)
        retried = descent._replace(iterate=where(descent.fresh, outside, origin))
        going = Verdict(jnp.full_like(verdict.gain, jnp.inf), *(jnp.bool_(False),) * 3)
        descent, verdict = where(again, (retried, going), (reviewed, verdict))

        steps = jnp.where(box.integer, 0, (stencil.points - stencil.centre[None]).sum(0)) / box.unit
        reach = (descent.iterate.slopes[1:] * steps[None]).max(1, initial=0)
        misses = jnp.where(verdict.failed | verdict.finished, 0, misses)
        return Clearance(kept, correction, _OVERSHOOT * reach, misses), descent, verdict

    def planned(
        self,
        descent: Descent,
        box: Box,
        bounds: tuple[jax.Array, jax.Array],
        constraints: Constraints,
    ) -> Plan:
        """The next trial, inside the constraints that have no tolerance."""
        x, values, slopes = descent.iterate
        rounding = 4 * float(np.finfo(x.dtype).eps) * dot(abs(slopes[1:]), abs(x) / box.unit)
        margin = jnp.where(self.kept, self.correction + self.probe_reach + rounding, 0)
        moved = Linear(x, values.at[1:].add(margin), slopes)
        return descent._replace(iterate=moved).planned(box, bounds, constraints)

    def turned(self, descent: Descent, neighbours: jax.Array, box: Box) -> jax.Array:
        """The trial's neighbours, on the side that leads away from the constraints nearby."""
        origin, centre = descent.iterate, box.whole(descent.plan.x)
        values = origin.values[1:] + dot(origin.slopes[1:], (centre - origin.x) / box.unit)
        rises = origin.slopes[1:] * ((neighbours - centre) / box.unit)[None]
        reach = abs(rises).max(1)
        near = self.kept & (values + self.correction + _NEAR * reach > 0)
        towards = dot(jnp.where(near, finite(1 / reach), 0), rises) > 0
        mirrored = 2 * centre - neighbours
        fits = (box.low <= mirrored) & (mirrored <= box.high)
        return jnp.where(towards & fits, mirrored, neighbours)
