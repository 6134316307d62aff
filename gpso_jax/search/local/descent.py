"""Sequential quadratic programming in a trust region, one trial point at a time.

`planned` turns the local model into a trial point. Once that has been probed, `review` accepts or
rejects it, updates the trust radius and the Hessian, and says whether going on is worth it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.problem.pytree import where
from gpso_jax.search.local import settings, termination, trust_region
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.local.curvature import damped_bfgs, secant
from gpso_jax.search.local.merit import is_stranded, judge
from gpso_jax.search.local.planning import Plan, Region, plan
from gpso_jax.search.local.slopes import Linear
from gpso_jax.search.local.termination import Trial, Verdict


class Descent(NamedTuple):
    """The state of one local search."""

    iterate: Linear
    """xₖ, with its values and slopes."""
    previous: jax.Array
    """The values at the iterate before. A trial need only beat the worse of the two."""
    hessian: jax.Array
    """Bₖ, for the Lagrangian."""
    radius: jax.Array
    """Δₖ, the trust radius."""
    plan: Plan
    fresh: jax.Array
    """Whether the trial is a new start, which has nothing to do with the iterate."""
    forced: jax.Array
    """Whether the iterate is outside the present bounds, so that any finite trial is accepted."""
    age: jax.Array
    stalls: jax.Array
    """Evidence that no feasible point is near."""

    @classmethod
    def at(cls, x: jax.Array, constraints: int, radius: float = settings.FIRST_RADIUS) -> "Descent":
        """A search that will start by probing `x`."""
        values, rows = jnp.zeros(1 + constraints, x.dtype), jnp.zeros(constraints, x.dtype)
        return cls(
            iterate=Linear(x, values, jnp.zeros((len(values), len(x)), x.dtype)),
            previous=values,
            hessian=jnp.zeros((len(x), len(x)), x.dtype),
            radius=jnp.asarray(radius, x.dtype),
            plan=Plan(x, values, rows, rows, rows, jnp.bool_(False), jnp.bool_(False), values[0]),
            fresh=jnp.bool_(True),
            forced=jnp.bool_(True),
            age=jnp.int32(0),
            stalls=jnp.int32(0),
        )

    def planned(
        self, box: Box, bounds: tuple[jax.Array, jax.Array], constraints: Constraints
    ) -> Plan:
        """The next trial, within `bounds` and the trust region."""
        region = Region(*bounds, self.radius * trust_region.reach(box, self.iterate.x))
        new = plan(self.iterate, self.hessian, box, region, constraints)
        kept = settings.PENALTY_DECAY * self.plan.penalties
        kept = jnp.where(self.plan.blocked | self.forced, 0, kept)
        return new._replace(penalties=jnp.maximum(new.penalties, kept))

    def renewed(self, on: jax.Array) -> "Descent":
        """If `on`, the search as it enters new bounds. It keeps what it knows of the functions."""
        return self._replace(
            radius=jnp.where(on, 1, self.radius),
            forced=self.forced | on,
            age=jnp.where(on, 0, self.age),
            stalls=jnp.where(on, 0, self.stalls),
        )

    def moved(self, x: jax.Array, on: jax.Array, forgetting: jax.Array) -> "Descent":
        """If `on`, the search as it starts again from `x`, with or without its curvature."""
        return self._replace(
            hessian=jnp.where(forgetting, 0, self.hessian),
            radius=jnp.where(forgetting, settings.FIRST_RADIUS, self.radius),
            plan=self.plan._replace(x=jnp.where(on, x, self.plan.x)),
            fresh=self.fresh | on,
        )


def review(
    descent: Descent, found: Linear, box: Box, constraints: Constraints
) -> tuple[Descent, Verdict]:
    """Accept or reject the trial point, and learn from what was `found` there."""
    origin, planned, fresh, forced = descent.iterate, descent.plan, descent.fresh, descent.forced
    values = jnp.stack([origin.values, descent.previous, planned.values, found.values])
    span = (abs(found.x - origin.x) / box.unit).max()
    stranded = is_stranded(found, span, constraints) & ~planned.blocked
    judgement = judge(values, planned.penalties, constraints, forced, stranded)
    length = (abs(found.x - origin.x) / trust_region.reach(box, origin.x)).max()
    binding = trust_region.is_binding(descent.radius, length)
    trial = Trial(origin, planned, found, judgement, length, binding, fresh, forced)

    iterate = where(judgement.accepted, found, origin)
    exact = termination.is_exact(trial, constraints)
    stalls = termination.count_stalls(descent.stalls, trial, exact, constraints)
    improved = judgement.accepted & ~forced & (judgement.actual > 0)
    s, y = secant(origin, found, planned.multipliers, box)
    reviewed = Descent(
        iterate=iterate,
        previous=jnp.where(improved, origin.values, iterate.values),
        hessian=damped_bfgs(descent.hessian, s, y, judgement.defined & ~fresh),
        radius=trust_region.next_radius(descent.radius, length, judgement, forced),
        plan=planned,
        fresh=jnp.bool_(False),
        forced=forced & ~judgement.accepted,
        age=descent.age + 1,
        stalls=stalls,
    )
    return reviewed, termination.verdict(
        trial, iterate, exact, stalls, descent.age, box, constraints
    )
