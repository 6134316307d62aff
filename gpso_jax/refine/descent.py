"""Sequential quadratic programming in a trust region, one trial point at a time.

`planned` turns the local model into a trial point. Once that has been probed, `review` takes or
refuses it, learns curvature (damped BFGS), and says whether going on is worth it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.pytree import where
from gpso_jax.refine.linear import diagonal, dot
from gpso_jax.refine.planning import Plan, Region, plan
from gpso_jax.refine.slopes import Box, Linear, finite, violations

_FIRST_RADIUS = 0.25
"""The trust region, as a share of each range, while nothing is known of the curvature."""
_OUT = 4
"""The strikes at which a descent gives up."""


class Descent(NamedTuple):
    """The state of one local search."""

    here: Linear
    before: jax.Array
    """The values at the previous point. A trial need only beat the worse of the two."""
    hessian: jax.Array
    radius: jax.Array
    plan: Plan
    fresh: jax.Array
    """Whether the trial is a new start, which has nothing to do with `here`."""
    forced: jax.Array
    """Whether `here` is outside the present bounds, so that any finite trial is taken."""
    age: jax.Array
    strikes: jax.Array
    """Evidence that no feasible point is near."""

    @classmethod
    def at(cls, x: jax.Array, constraints: int) -> "Descent":
        """A search that will start by probing `x`."""
        values, rows = jnp.zeros(1 + constraints, x.dtype), jnp.zeros(constraints, x.dtype)
        return cls(
            here=Linear(x, values, jnp.zeros((len(values), len(x)), x.dtype)),
            before=values,
            hessian=jnp.zeros((len(x), len(x)), x.dtype),
            radius=jnp.asarray(_FIRST_RADIUS, x.dtype),
            plan=Plan(x, values, rows, rows, rows, jnp.bool_(False), jnp.bool_(False), values[0]),
            fresh=jnp.bool_(True),
            forced=jnp.bool_(True),
            age=jnp.int32(0),
            strikes=jnp.int32(0),
        )

    def planned(
        self,
        box: Box,
        bounds: tuple[jax.Array, jax.Array],
        equality: np.ndarray,
        tolerance: jax.Array,
    ) -> Plan:
        """The next trial, within `bounds` and the trust region."""
        region = Region(*bounds, self.radius * _reach(box, self.here.x))
        new = plan(self.here, self.hessian, box, region, equality, tolerance)
        # Penalties fall slowly, or the search could cycle between two merit functions.
        kept = jnp.where(self.plan.blocked | self.forced, 0, self.plan.penalties / 2)
        return new._replace(penalties=jnp.maximum(new.penalties, kept))

    def renewed(self, on: jax.Array) -> "Descent":
        """If `on`, the search as it enters new bounds. It keeps what it knows of the functions."""
        return self._replace(
            radius=jnp.where(on, 1, self.radius),
            forced=self.forced | on,
            age=jnp.where(on, 0, self.age),
            strikes=jnp.where(on, 0, self.strikes),
        )

    def moved(self, x: jax.Array, on: jax.Array, forgetting: jax.Array) -> "Descent":
        """If `on`, the search as it starts again from `x`, with or without its curvature."""
        return self._replace(
            hessian=jnp.where(forgetting, 0, self.hessian),
            radius=jnp.where(forgetting, _FIRST_RADIUS, self.radius),
            plan=self.plan._replace(x=jnp.where(on, x, self.plan.x)),
            fresh=on,
        )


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


def _reach(box: Box, x: jax.Array) -> jax.Array:
    # Outside its starting range, a variable's steps grow with its size.
    return jnp.maximum(box.unit, jnp.minimum(4 * abs(x), box.high - box.low))


def review(
    descent: Descent, trial: Linear, box: Box, equality: np.ndarray, tolerance: jax.Array
) -> tuple[Descent, Verdict]:
    """Take or refuse the trial point, and learn from it."""
    here, planned, forced = descent.here, descent.plan, descent.forced
    info = np.finfo(here.x.dtype)
    values = jnp.stack([here.values, descent.before, planned.values, trial.values])
    missed = violations(values[:, 1:], equality[None])
    now, before, expected, reached = values[:, 0] + dot(missed, planned.penalties)
    valid = jnp.isfinite(trial.values).all()
    # Good steps along a curved constraint can raise the merit for a moment.
    taken = valid & (forced | (reached < (jnp.maximum(now, before) if len(equality) else now)))
    promised = now - expected
    ratio = jnp.where(valid, (now - reached) / jnp.maximum(promised, info.tiny), -1)

    change = trial.x - here.x
    length = (abs(change) / _reach(box, here.x)).max()
    limited = (length > 0.9 * descent.radius) & (descent.radius < 1)
    growth = jnp.where(ratio > 0.6, 3.0, jnp.where(ratio > 0.1, 1.2, 0.6))
    radius = jnp.where(taken, jnp.maximum(growth * length, 0.3 * descent.radius), 0.35 * length)
    radius = jnp.where(forced, jnp.where(valid, 1, 0.3) * descent.radius, jnp.minimum(radius, 1))

    # Where the model was exact and the step ran its course, there is nothing more to find.
    scale = abs(trial.values - here.values) + float(info.eps) ** 0.25 * abs(trial.values)
    close = (
        abs(trial.values - planned.values)
        <= 1e-5 * scale + 1e-6 * abs(trial.slopes).sum(1) * length
    )
    matters = jnp.concatenate([np.ones(1, bool), missed[3] > tolerance])
    exact = taken & ~descent.fresh & ~limited & (close | ~matters).all()

    # A blocked step that does not cut the violation is a strike; one that went as foretold is out.
    missed_now, _, foretold, missed_then = dot(missed, planned.weights)
    stalled = ~taken | (missed_then > 0.8 * missed_now) & ~(limited & (ratio > 0.6))
    certain = exact | ~limited & (abs(missed_then - foretold) < 0.01 * foretold)
    strikes = jnp.where(certain, _OUT, descent.strikes + (stalled & ~forced).astype(jnp.int32))
    strikes = jnp.where(planned.blocked & ~descent.fresh, strikes, 0)
    undefined = jnp.where(descent.fresh, _OUT, descent.strikes + forced.astype(jnp.int32))
    strikes = jnp.where(valid, strikes, undefined)

    new = where(taken, trial, here)
    slack = violations(new.values[1:], equality) - tolerance
    tiny = (abs(change) <= 0.01 * box.small_step(here.x)).all()
    spent = (abs(promised) <= 100 * float(info.eps) * abs(now)) & (slack <= 0).all()
    gain = jnp.maximum(abs(promised), now - reached)
    verdict = Verdict(
        gain=jnp.where(exact, 0, jnp.where(forced | limited & (ratio > 0.1), jnp.inf, gain)),
        finished=(tiny | spent) & ~forced | (descent.age >= 40 + 12 * len(here.x)),
        failed=strikes >= _OUT,
        feasible=(slack <= 1e-4 * abs(new.slopes[1:]).sum(1)).all() & (taken | ~forced),
    )
    learns = valid & ~descent.fresh
    descent = Descent(
        here=new,
        before=jnp.where(taken & ~forced & (reached < now), here.values, new.values),
        hessian=_learn(descent.hessian, here, trial, planned.multipliers, box, learns),
        radius=radius,
        plan=planned,
        fresh=jnp.bool_(False),
        forced=forced & ~taken,
        age=descent.age + 1,
        strikes=strikes,
    )
    return descent, verdict


def _learn(
    hessian: jax.Array, old: Linear, new: Linear, multipliers: jax.Array, box: Box, on: jax.Array
) -> jax.Array:
    """The BFGS update of the Lagrangian's Hessian, with Powell's damping."""
    eps = float(np.finfo(hessian.dtype).eps)
    s = (new.x - old.x) / box.unit
    weights = jnp.concatenate([np.ones(1, s.dtype), multipliers])
    y = dot(weights, new.slopes - old.slopes)
    noise = 30 * eps**0.5 * dot(abs(weights), abs(new.slopes))
    curved = abs(y) > noise
    y = jnp.where(curved, y, 0)
    # A coordinate gets its first curvature when its slope first changes; linear ones never do.
    guess = abs(y * s).sum() / jnp.where(curved, s * s, 0).sum()
    first = curved & (jnp.diagonal(hessian) == 0)
    start = hessian + diagonal(jnp.where(first, finite(guess), 0))
    hs = dot(start, s)
    shs, sy = dot(s, hs), dot(s, y)
    mix = jnp.where(sy < 0.2 * shs, 0.8 * shs / (shs - sy), 1)
    gained = (mix * y + (1 - mix) * hs) * jax.lax.rsqrt(mix * sy + (1 - mix) * shs)
    lost = hs * jax.lax.rsqrt(shs)
    on &= jnp.isfinite(gained * gained + lost * lost).all()
    updated = start + gained[:, None] * gained[None] - lost[:, None] * lost[None]
    return jnp.where(on, updated, hessian)
