"""Sequential quadratic programming in a trust region, one trial point at a time.

`plan` turns the local model into a trial point. Once that has been probed, `review` takes or
refuses it, learns curvature (damped BFGS), and says whether going on is worth it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.pytree import where
from gpso_jax.refine.linear import diagonal, dot, times
from gpso_jax.refine.quadratic import Program, price, solve_program
from gpso_jax.refine.slopes import Box, Linear, finite, violations


class Plan(NamedTuple):
    """A trial point, and what the model expects there."""

    x: jax.Array
    values: jax.Array
    multipliers: jax.Array
    weights: jax.Array
    """What puts the constraints on one scale."""
    penalties: jax.Array
    """The price of each constraint's violation in the merit function."""
    blocked: jax.Array
    """Whether even the linearised constraints cannot be met."""
    limited: jax.Array
    """Whether the trust region cut the step short."""
    bend: jax.Array
    """The part of the expected cost that comes from curvature, which is only an estimate."""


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
            radius=jnp.asarray(0.25, x.dtype),
            plan=Plan(x, values, rows, rows, rows, jnp.bool_(False), jnp.bool_(False), values[0]),
            fresh=jnp.bool_(True),
            forced=jnp.bool_(True),
            age=jnp.int32(0),
            strikes=jnp.int32(0),
        )

    def renewed(self, on: jax.Array) -> "Descent":
        """If `on`, the search as it enters new bounds. It keeps what it knows of the functions."""
        return self._replace(
            radius=jnp.where(on, 1, self.radius),
            forced=self.forced | on,
            age=jnp.where(on, 0, self.age),
            strikes=jnp.where(on, 0, self.strikes),
        )


class Verdict(NamedTuple):
    """How a descent stands."""

    gain: jax.Array
    """An estimate of what one more step would gain; infinite if there is none yet."""
    converged: jax.Array
    failed: jax.Array
    """No feasible point is near, or the functions have no value here."""
    feasible: jax.Array
    """Whether the constraints nearly hold."""


def _reach(box: Box, x: jax.Array) -> jax.Array:
    # Outside its starting range, a variable's steps grow with its size.
    return jnp.maximum(box.unit, jnp.minimum(4 * abs(x), box.high - box.low))


def plan(
    descent: Descent,
    box: Box,
    bounds: tuple[jax.Array, jax.Array],
    equality: np.ndarray,
    tolerance: jax.Array,
) -> Plan:
    """The best point of the local model within `bounds` and the trust region."""
    (x, values, slopes), hessian = descent.here, descent.hessian
    eps = float(np.finfo(x.dtype).eps)
    centre, reach = jnp.clip(x, *bounds), descent.radius * _reach(box, x)
    low, high = jnp.maximum(bounds[0], centre - reach), jnp.minimum(bounds[1], centre + reach)
    width, free = high - low, high > low
    scale, shift = width / box.unit, (centre - x) / box.unit

    gradient = scale * (slopes[0] + times(hessian, shift))
    curvature = scale[:, None] * hessian * scale[None]
    size = jnp.maximum(abs(gradient), 1e3 * eps * jnp.diagonal(curvature)).max()
    size = jnp.where(size > 0, size, 1)
    rows = slopes[1:] * scale[None]
    norms = abs(rows).sum(1)
    weights = finite(1 / norms)
    # Aim inside each inequality by its rounding error, unless the tolerance covers that.
    rounding = 4 * eps * times(abs(slopes[1:]), abs(x) / box.unit)
    margin = jnp.where(equality, 0, jnp.maximum(rounding - tolerance / 2, 0))
    shifted = values[1:] + times(slopes[1:], shift) + margin
    program = Program(
        gradient=gradient / size,
        # The ridge keeps still what the objective does not care about.
        hessian=curvature / size + diagonal(jnp.full_like(x, 1.0 * eps ** (1 / 3))),
        values=jnp.clip(weights * shifted, -2, 2),
        rows=weights[:, None] * rows,
        low=jnp.where(free, (low - centre) / width, -1),
        high=jnp.where(free, (high - centre) / width, 1),
        equality=equality,
    )
    u, multipliers = solve_program(program)
    trial = jnp.clip(centre + width * finite(u), low, high)
    trial = jnp.where(u <= program.low, low, jnp.where(u >= program.high, high, trial))

    step = (trial - x) / box.unit
    expected = values + times(slopes, step)
    bend = dot(step, times(hessian, step)) / 2
    expected += jnp.where(np.arange(len(values)) == 0, bend, 0)
    left = violations(expected[1:], equality)
    blocked = (left > tolerance + rounding + eps**0.4 * norms).any()
    multipliers = jnp.where(norms > 0, multipliers, 0)
    penalties = size * weights * jnp.maximum(1.5 * abs(multipliers), 0.1)
    kept = jnp.where(descent.plan.blocked | descent.forced, 0, 0.5 * descent.plan.penalties)
    # Multipliers that only reflect the price of violation say nothing about curvature.
    trusted = abs(multipliers).max(initial=0) < price(x.dtype) / 2
    return Plan(
        x=trial,
        values=expected,
        multipliers=jnp.where(trusted, size * weights * multipliers, 0),
        weights=finite(1 / abs(slopes[1:]).sum(1)),
        penalties=jnp.maximum(penalties, kept),
        blocked=blocked,
        limited=((trial == low) & (low > bounds[0]) | (trial == high) & (high < bounds[1])).any(),
        bend=bend,
    )


def review(
    descent: Descent, trial: Linear, box: Box, equality: np.ndarray, tolerance: jax.Array
) -> tuple[Descent, Verdict]:
    """Take or refuse the trial point, and learn from it."""
    here, planned, forced = descent.here, descent.plan, descent.forced
    eps = float(np.finfo(here.x.dtype).eps)
    values = jnp.stack([here.values, descent.before, planned.values, trial.values])
    missed = violations(values[:, 1:], equality[None])
    now, before, expected, reached = values[:, 0] + times(missed, planned.penalties)
    missed_now, _, missed_expected, missed_reached = times(missed, planned.weights)
    valid = jnp.isfinite(trial.values).all()
    reference = jnp.maximum(now, before) if len(equality) else now
    taken = valid & (forced | (reached < reference))
    promised = now - expected
    ratio = jnp.where(valid, (now - reached) / jnp.maximum(promised, np.finfo(now.dtype).tiny), -1)

    change = trial.x - here.x
    length = (abs(change) / _reach(box, here.x)).max()
    limited = (length > 0.9 * descent.radius) & (descent.radius < 1)
    growth = jnp.where(ratio > 0.6, 3.0, jnp.where(ratio > 0.1, 1.2, 0.6))
    radius = jnp.where(taken, jnp.maximum(growth * length, 0.3 * descent.radius), 0.35 * length)
    radius = jnp.where(forced, jnp.where(valid, 1, 0.3) * descent.radius, jnp.minimum(radius, 1))

    # Where the model was exact and the step ran its course, there is nothing more to find.
    error = abs(trial.values - planned.values)
    scale = abs(trial.values - here.values) + eps**0.25 * abs(trial.values)
    close = error <= 1e-5 * scale + 1e-6 * abs(trial.slopes).sum(1) * length
    matters = jnp.concatenate([np.ones(1, bool), missed[3] > tolerance])
    exact = taken & ~descent.fresh & ~limited & (close | ~matters).all()

    stalled = ~taken | (missed_reached > 0.8 * missed_now) & ~(limited & (ratio > 0.6))
    blocked = planned.blocked & ~descent.fresh
    hopeless = exact | (~limited & (abs(missed_reached - missed_expected) < 0.01 * missed_expected))
    strikes = jnp.where(blocked, descent.strikes + (stalled & ~forced) + 9 * hopeless, 0)
    strikes = jnp.where(valid, strikes, descent.strikes + forced + 9 * descent.fresh)

    learns = valid & ~descent.fresh
    hessian = _learn(descent.hessian, here, trial, planned.multipliers, box, learns)
    new = where(taken, trial, here)
    slack = violations(new.values[1:], equality) - tolerance
    feasible = (slack <= 1e-4 * abs(new.slopes[1:]).sum(1)).all()
    tiny = (abs(change) <= 0.01 * box.small_step(here.x)).all()
    spent = (abs(promised) <= 100 * eps * abs(now)) & (slack <= 0).all()
    gain = jnp.where(
        forced | limited & (ratio > 0.1), jnp.inf, jnp.maximum(abs(promised), now - reached)
    )
    verdict = Verdict(
        gain=jnp.where(exact, 0, gain),
        converged=(tiny | spent) & ~forced,
        failed=strikes >= 4,
        feasible=feasible & (taken | ~forced),
    )
    return Descent(
        here=new,
        before=jnp.where(taken & ~forced & (reached < now), here.values, new.values),
        hessian=hessian,
        radius=radius,
        plan=planned,
        fresh=jnp.bool_(False),
        forced=forced & ~taken,
        age=descent.age + 1,
        strikes=strikes.astype(jnp.int32),
    ), verdict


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
    start = hessian + diagonal(jnp.where(first, 1.0 * finite(guess), 0))
    hs = times(start, s)
    shs, sy = dot(s, hs), dot(s, y)
    mix = jnp.where(sy < 0.2 * shs, 0.8 * shs / (shs - sy), 1)
    gained = (mix * y + (1 - mix) * hs) * jax.lax.rsqrt(mix * sy + (1 - mix) * shs)
    lost = hs * jax.lax.rsqrt(shs)
    on &= jnp.isfinite(gained * gained + lost * lost).all()
    updated = start + gained[:, None] * gained[None] - lost[:, None] * lost[None]
    return jnp.where(on, updated, hessian)
