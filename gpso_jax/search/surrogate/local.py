"""One local search: its state, and how the answer to a call changes it."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.pytree import take, where
from gpso_jax.problem.ranking import Score
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.surrogate import settings


class Move(IntEnum):
    """Why a point was proposed."""

    SAMPLE = 0
    """To find somewhere to start."""
    JUMP = 1
    """To reach other values of the integers."""
    STEP = 2
    RESTORE = 3
    """To meet the constraints, whatever the cost."""
    PROBE = 4
    """To improve the geometry of the points that the models are fitted to."""


class Point(NamedTuple):
    """An evaluated position."""

    position: jax.Array
    outputs: jax.Array
    """The cost, then the constraints. The cost is NaN if the call failed."""
    score: Score

    def or_better(self, other: "Point") -> "Point":
        """This one, unless `other` beats it."""
        return where(other.score.beats(self.score), other, self)

    def blank(self) -> "Point":
        """A point of the same form that any successful call beats."""
        worst = Score.worst((), self.score.excess is not None)
        return Point(self.position, jnp.full_like(self.outputs, jnp.nan), worst)


class Forecast(NamedTuple):
    """What the models said when the waiting points were chosen."""

    outputs: jax.Array
    """At the centre, without the noise."""
    multipliers: jax.Array
    penalties: jax.Array
    gain: jax.Array
    """Of the step, in merit."""
    length: jax.Array
    noise: jax.Array
    """Of the Lagrangian."""
    least_radius: jax.Array
    """Within this, noise would hide the curvature."""
    risky: jax.Array
    """Whether a call near the step's end has failed before."""
    stuck: jax.Array
    """Whether there was no new and better point to step to."""
    informed: jax.Array
    """Whether there were enough points for a slope."""
    boldness: jax.Array
    """The logarithm of the factor on Δ for this step. It is 0 unless other trials are pending."""


class Intent(NamedTuple):
    """Why a point was suggested. It travels with the trial, whose answer may come late."""

    move: jax.Array
    forecast: Forecast
    radius: jax.Array
    round: jax.Array
    """The number of the round, from 1. All fields are 0 for a point that nobody suggested."""


class Local(NamedTuple):
    """The state of a trust-region search."""

    centre: Point
    record: Point
    """Its best point by rank. The centre follows the merit function, and may be infeasible."""
    radius: jax.Array
    """Δ."""
    shape: jax.Array
    """Each variable's reach, in units of Δ."""
    low: jax.Array
    high: jax.Array
    """The grid's bounds, with one tightened in a branch on an integer."""
    caution: jax.Array
    """The share of the way to each variable's bounds that stays out of reach."""
    forecast: Forecast
    move: jax.Array
    samples: jax.Array
    """The space-filling calls that are still to come before the first step."""
    probes: jax.Array
    """The calls that may go into geometry before the next step."""
    restoring: jax.Array
    idle: jax.Array
    """The calls since the last gain that mattered, at which the models expected none."""
    calls: jax.Array

    @classmethod
    def at(cls, centre: Point, grid: Box, samples: jax.typing.ArrayLike = 0) -> "Local":
        """A new search, from the best of `centre` and some samples."""
        zero, no = jnp.zeros((), grid.low.dtype), jnp.bool_(False)
        outputs = jnp.zeros_like(centre.outputs)
        return cls(
            centre=centre,
            record=centre,
            radius=zero + settings.FIRST_RADIUS,
            shape=jnp.ones_like(grid.low),
            low=grid.low,
            high=grid.high,
            caution=jnp.zeros_like(grid.low),
            forecast=Forecast(
                outputs, outputs[1:], outputs[1:], zero, zero, zero, zero, no, no, no, zero
            ),
            move=jnp.int32(Move.SAMPLE),
            samples=zero + samples,
            probes=zero,
            restoring=no,
            idle=zero,
            calls=zero,
        )

    def made(self, *moves: Move) -> jax.Array:
        """Whether the first of the waiting points is one of these moves."""
        return jnp.stack([self.move == int(move) for move in moves]).any()

    @property
    def bounds(self) -> tuple[jax.Array, jax.Array]:
        """Where the next points may lie."""
        x = self.centre.position
        return self.low + self.caution * (x - self.low), self.high + self.caution * (x - self.high)

    @property
    def allowance(self) -> jax.Array:
        """The difference in merit that noise can explain."""
        return settings.ALLOWANCE * self.forecast.noise


def reviewed(
    now: Local,
    intent: Intent,
    points: Point,
    live: jax.Array,
    small: jax.Array,
    grid: Box,
    constraints: Constraints,
) -> Local:
    """The search once the `live` points are evaluated. A gain of `small` or less does not matter.

    The first point is judged against its `intent`, and all compete with the centre as it is `now`.
    """
    # A move that the search has outgrown, or that came from outside, is only more data.
    outgrown = (intent.move <= int(Move.JUMP)) & (intent.move != now.move) | ~live[0]
    move = jnp.where(outgrown, int(Move.PROBE), intent.move)
    trial = take(points, 0)
    better_start = (intent.move == int(Move.SAMPLE)) & trial.score.beats(now.record.score)
    move = jnp.where(now.made(Move.SAMPLE) | better_start, int(Move.SAMPLE), move)
    forecast, radius = where(outgrown, (now.forecast, now.radius), (intent.forecast, intent.radius))
    local = now._replace(move=move, forecast=forecast, radius=radius)
    allowance, count = local.allowance, live.sum(dtype=radius.dtype)
    gains = jax.vmap(constraints.gain, (None, None, 0))(
        now.forecast.penalties, now.forecast.outputs, points.outputs
    )
    # Far from the centre the penalties mean nothing, so a late trial there must win by rank.
    is_late = (intent.forecast.outputs != now.forecast.outputs).any()
    distance = abs((trial.position - now.centre.position) / (grid.unit * now.shape)).max()
    is_far = is_late & (distance > settings.LATE_REACH * jnp.maximum(radius, now.radius))
    gains = gains.at[0].set(
        jnp.where(is_far & ~trial.score.beats(now.centre.score), jnp.nan, gains[0])
    )
    centre, record = _next_centre(now._replace(move=move), points, gains, constraints)
    gain = constraints.gain(forecast.penalties, forecast.outputs, trial.outputs)
    failed, poor = jnp.isnan(gain), ~(gain + allowance > settings.POOR_RATIO * forecast.gain)
    gained = (gains > jnp.maximum(small, 1.5 * allowance)).any()
    hopeless = forecast.stuck | ~(forecast.gain > jnp.maximum(small, allowance))
    starting = local.made(Move.SAMPLE, Move.JUMP)

    # If other trials have changed the radius meanwhile, this one only takes it further its own way.
    wanted = _next_radius(local, gain, poor)
    further = jnp.where(
        wanted < radius, jnp.minimum(wanted, settings.LATE_SHRINKING * now.radius), now.radius
    )
    further = jnp.where(
        (wanted > radius) & gained,
        jnp.clip(wanted, now.radius, settings.LATE_GROWTH * now.radius),
        further,
    )
    wanted = jnp.where(radius == now.radius, wanted, further)

    # Steps that only wander along the constraints never end within their tolerance.
    level = abs(forecast.outputs[0] - trial.outputs[0]) <= jnp.maximum(small, 2 * allowance)
    wandered = local.made(Move.STEP) & level & (centre.position == trial.position).all()
    wandered |= local.made(Move.PROBE) & forecast.stuck & forecast.informed & ~local.restoring
    missed = (constraints.penalty(forecast.penalties, p.outputs) for p in (centre, local.centre))
    closing = local.made(Move.RESTORE) & (next(missed) < 0.3 * next(missed))

    probes = jnp.where(gained & ~poor | starting, 0, jnp.maximum(settings.PROBES * grid.free, 1))
    probes = jnp.where(local.made(Move.PROBE), local.probes - 1, probes)
    weight = jnp.where(is_late, settings.LATE_CALL, 1).astype(radius.dtype)
    idle = local.idle + weight * (hopeless & forecast.informed) * jnp.minimum(
        count, 1 + grid.free / 2
    )
    least = settings.FIRST_RADIUS * grid.integer.all()
    return local._replace(
        forecast=now.forecast,
        centre=centre,
        record=record,
        radius=jnp.clip(wanted, least, settings.LARGEST_RADIUS),
        caution=_next_caution(local, trial.position, gain, poor, grid),
        samples=local.samples - count,
        probes=jnp.where(failed & ~local.made(Move.PROBE), local.probes, probes),
        restoring=(wandered | closing) & ~centre.score.feasible,
        idle=jnp.where(gained | starting, 0, idle),
        calls=local.calls + count * weight,
    )


def _next_centre(
    local: Local, points: Point, gains: jax.Array, constraints: Constraints
) -> tuple[Point, Point]:
    """The next centre and record."""
    penalties, allowance = local.forecast.penalties, local.allowance
    trial, found = take(points, 0), take(points, points.score.argbest())
    # Within the noise, the models' choice is taken to be better and any other point worse.
    favoured = (np.arange(len(gains)) == 0) & local.made(Move.STEP, Move.RESTORE)
    gains = jnp.nan_to_num(gains + jnp.where(favoured, allowance, -allowance), nan=-jnp.inf)
    jumped = local.made(Move.JUMP) & ~jnp.isnan(trial.outputs[0])
    forced = jumped | local.made(Move.RESTORE) & trial.score.beats(local.centre.score)
    record = where(jumped, trial, local.record.or_better(found))
    # Penalties that were too low may have let the centre stray far from the constraints.
    penalty = constraints.penalty(penalties, local.centre.outputs)
    regained = constraints.gain(penalties, local.centre.outputs, record.outputs)
    strayed = (penalty > 0) & (regained > 3 * allowance + 0.3 * penalty)
    centre = where(strayed, record, local.centre)
    centre = where(gains.max() > 0, take(points, gains.argmax()), centre)
    return where(local.made(Move.SAMPLE), record, where(forced, trial, centre)), record


def _next_radius(local: Local, gain: jax.Array, poor: jax.Array) -> jax.Array:
    forecast, radius, failed = local.forecast, local.radius, jnp.isnan(gain)
    least = jnp.clip(forecast.least_radius, settings.FASTEST_SHRINKING * radius, 1.5 * radius)
    good = gain + local.allowance > settings.GOOD_RATIO * forecast.gain
    wanted = jnp.where(good, settings.GROWTH, 1) * forecast.length
    most = jnp.where(forecast.gain > local.allowance, settings.GROWTH, 1) * radius
    shrunk = jnp.clip(2 * forecast.length, settings.FASTEST_SHRINKING * radius, radius)
    stepped = jnp.where(
        poor, settings.SHRINKING * shrunk, jnp.maximum(jnp.minimum(wanted, most), least)
    )
    # One failure may be chance. Several show a region.
    stepped = jnp.where(failed & ~forecast.risky, radius, stepped)
    other = jnp.where(forecast.stuck & forecast.informed, least, radius)
    other *= jnp.where(failed & local.made(Move.PROBE, Move.JUMP) & (local.probes < 0), 0.8, 1)
    return jnp.where(local.made(Move.STEP), stepped, other)


def _next_caution(
    local: Local, trial: jax.Array, gain: jax.Array, poor: jax.Array, grid: Box
) -> jax.Array:
    """Near a bound at which a step went very wrong, as 1/x does at 0, close in by halves."""
    forecast, stepped = local.forecast, local.made(Move.STEP)
    wrong = gain < -settings.DISASTER * (abs(forecast.gain) + local.allowance)
    wrong |= jnp.isnan(gain) & forecast.risky
    reached = ((trial == grid.low) | (trial == grid.high)) & (trial != local.centre.position)
    eased = jnp.where(stepped & ~poor, settings.EASING * local.caution, local.caution)
    eased = jnp.where(eased < 0.1, 0, eased)
    return jnp.where(stepped & wrong & reached & ~grid.integer, 0.5, eased)
