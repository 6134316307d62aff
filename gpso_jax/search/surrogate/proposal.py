"""The next points of a local search: a step on the models, or probes that improve them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.linear import dot
from gpso_jax.problem.pytree import take
from gpso_jax.search.local.box import Box
from gpso_jax.search.local.constraints import Constraints
from gpso_jax.search.surrogate import settings
from gpso_jax.search.surrogate.archive import Archive
from gpso_jax.search.surrogate.grid import integer_neighbour, nearest
from gpso_jax.search.surrogate.local import Forecast, Local, Move
from gpso_jax.search.surrogate.regression import Sample
from gpso_jax.search.surrogate.subproblem import Region, Step, best_step
from gpso_jax.search.surrogate.surrogate import Model, errors, means


def sample_around(archive: Archive, local: Local, grid: Box) -> Sample:
    """The data for the models. A last output, 1 where a call failed and else −1, is one more
    inequality: a region of failures gives it a slope, and scattered ones are its noise."""
    centre, count = local.centre, min(16 + 6 * len(grid.low), settings.MOST_POINTS)
    corner = local.radius * jnp.linalg.norm(local.shape * grid.movable)
    rows, usable = archive.around(centre.position, grid.unit, corner, count - 1)
    offsets = (archive.position[rows] - centre.position[None]) / grid.unit[None]
    failure = jnp.where(archive.failed[rows], 1, -1)
    values = jnp.concatenate([archive.outputs[rows], failure[:, None].astype(offsets.dtype)], 1)
    own = jnp.append(jnp.nan_to_num(centre.outputs), -1)
    return Sample(
        offsets=jnp.pad(jnp.where(usable[:, None], offsets, 0), ((1, 0), (0, 0))),
        values=jnp.concatenate([own[None], jnp.where(usable[:, None], values, jnp.nan)]),
        radius=local.radius,
    )


def proposed(
    local: Local,
    models: Model,
    sample: Sample,
    archive: Archive,
    pending: jax.Array,
    grid: Box,
    constraints: Constraints,
    count: int,
    draw: Draws,
) -> tuple[Local, jax.Array, jax.Array]:
    """The search with its forecast, `count` points for it, and which of those are worth a call."""
    x, stride = local.centre.position, local.radius * grid.unit
    reach = jnp.where(grid.integer, jnp.floor(stride + 0.5), local.shape * stride)
    models = models._replace(noise=models.noise.at[-1].set(0))
    # Steps that are under way together try different radii, as a line search would.
    some_pending = ~jnp.isnan(pending).all()
    boldness = jnp.where(some_pending, draw.stream("boldness").uniform(()), 0)
    boldness *= jnp.log(settings.BOLDEST)
    bold_reach = jnp.where(grid.integer, reach, reach * jnp.exp(boldness))
    step, trial = _best_point(local, models, bold_reach, archive, grid, constraints, draw)
    trial, risky = _short_of_failures(trial, local, archive, grid)
    u, here = (trial - x) / stride, means(models, jnp.zeros_like(x))[:-1]
    multipliers, penalties = step.multipliers[:-1], step.penalties[:-1]
    gain = constraints.gain(penalties, here, means(models, u)[:-1])
    prices = jnp.pad(abs(multipliers), 1, constant_values=(1, 0))
    noise = (prices * models.noise).max()
    shape, bend = _shape(local.shape, dot(prices, jax.vmap(Model.bend)(models)), grid)

    informed = (~jnp.isnan(sample.values[1:, 0])).sum() >= grid.free
    # Beside other calls, a probe goes where the search is about to be.
    alone = ~some_pending & (count == 1)
    around = jnp.where(informed & ~alone, trial, x)
    # A probe that only fills a waiting time looks no farther than the step, or it would mislead.
    closeness = jnp.clip(abs(u / local.shape).max(), settings.CLOSEST_PROBE, 1)
    probe_reach = jnp.where(some_pending & informed & ~grid.integer, closeness * reach, reach)
    pool = _probes(around, probe_reach, local, grid, count, draw)
    weights = jnp.maximum(prices, 0.1 * jnp.pad(penalties, 1))
    worth = _worth((pool - x[None]) / stride[None], models, weights, sample, informed, draw)
    # What looks like noise and would matter is put to the test by a twin of the centre.
    testing = (local.probes > 0) & ((prices * models.suspected).max() > settings.SUSPICION * gain)
    twin = x + settings.TWIN * (pool[-1] - around) * ~grid.integer
    pool = pool.at[-1].set(jnp.clip(twin, local.low, local.high))
    worth = jnp.where(
        archive.holds(pool), 0, worth.at[-1].set(testing * (2 * worth.max() + abs(gain)))
    )
    worth *= jnp.minimum(nearest(pool, pending, closeness * stride) ** 2 / 2, 1)
    picks, useful = _apart(pool / stride[None], worth, count)

    seen, jumping = archive.holds(trial[None]), ((x < local.low) | (x > local.high)).any()
    stuck = seen[0] | ~(gain > jnp.where(local.restoring, -jnp.inf, -settings.ALLOWANCE * noise))
    doubtful = (local.probes > 0) & (gain < settings.PROBE_DOUBT * worth.max()) & ~local.restoring
    under_way = nearest(trial[None], pending, stride)[0] <= settings.SAME_STEP * jnp.linalg.norm(u)
    jumping &= ~under_way
    probing = ~jumping & (~informed | stuck | under_way | doubtful & alone)
    moves = map(int, (Move.JUMP, Move.PROBE, Move.RESTORE))
    move = jnp.select([jumping, probing, local.restoring], list(moves), int(Move.STEP))
    forecast = Forecast(
        outputs=here,
        multipliers=multipliers,
        penalties=penalties,
        gain=gain,
        length=local.radius * abs(u / local.shape).max(),
        noise=noise,
        least_radius=jnp.nan_to_num(local.radius * jnp.sqrt(settings.SIGNAL * noise / bend)),
        risky=risky,
        stuck=stuck | probing & ~useful[0],
        informed=informed | ~useful[0],
        boldness=boldness,
    )
    shape = jnp.where(informed, shape, local.shape)
    points = jnp.where(probing, pool[picks], jnp.concatenate([trial[None], pool[picks[:-1]]]))
    useful = jnp.where(probing, useful, jnp.concatenate([~seen, useful[:-1]]))
    if count > 2 and grid.integer.any():  # A batch has room to try an integer's next value.
        other = integer_neighbour(grid, around, draw)
        points, useful = points.at[-1].set(other), useful.at[-1].set(~archive.holds(other[None])[0])
    local = local._replace(forecast=forecast, move=move.astype(jnp.int32), shape=shape)
    return local, points, useful


def _best_point(
    local: Local,
    models: Model,
    reach: jax.Array,
    archive: Archive,
    grid: Box,
    constraints: Constraints,
    draw: Draws,
) -> tuple[Step, jax.Array]:
    """The models' step, and the point of the grid that it leads to."""
    x, stride = local.centre.position, local.radius * grid.unit
    low, high = (jnp.clip(end, *local.bounds) for end in (x - reach, x + reach))
    constraints = Constraints(
        np.append(constraints.equality, False), jnp.append(constraints.tolerance, 0)
    )
    multipliers = jnp.append(local.forecast.multipliers, 0)
    resolution = float(np.finfo(x.dtype).eps) * abs(x) / stride

    def solved(low: jax.Array, high: jax.Array, rounding: jax.Array) -> tuple[Step, jax.Array]:
        ends = (low - x) / stride, (high - x) / stride
        region = Region(*ends, resolution, grid.integer, 1 / stride, rounding)
        step = best_step(models, region, constraints, multipliers, local.restoring)
        trial = jnp.where(step.u >= region.high, high, x + stride * step.u)
        return step, grid.snapped(jnp.where(step.u <= region.low, low, trial)[None])[0]

    half = jnp.full_like(x, 0.5)
    if not grid.integer.any():
        return solved(low, high, half)
    # Three tries: with the integers kept, rounded to the nearest, and rounded at random.
    kept, frozen = jnp.clip(x, low, high)[None], (np.arange(3) == 0)[:, None] & grid.integer[None]
    rounding = jnp.stack([half, half, 0.02 + 0.96 * draw.uniform(x.shape)])
    lows, highs = (jnp.where(frozen, kept, end[None]) for end in (low, high))
    steps, trials = jax.vmap(solved)(lows, highs, rounding)
    penalties, here = steps.penalties.max(0), means(models, jnp.zeros_like(x))
    gains = jax.vmap(lambda u: constraints.gain(penalties, here, means(models, u)))(steps.u)
    return take((steps, trials), jnp.argmax(jnp.where(archive.holds(trials), -jnp.inf, gains)))


def _short_of_failures(
    trial: jax.Array, local: Local, archive: Archive, grid: Box
) -> tuple[jax.Array, jax.Array]:
    """The trial, drawn back by more the more calls have failed near it, and whether any have."""
    x = local.centre.position
    near = archive.distances(trial, grid.unit) < jnp.linalg.norm((trial - x) / grid.unit) / 2
    failures = (archive.failed & near).sum(dtype=x.dtype)
    shorter = grid.snapped((x + (trial - x) / (1 + 0.1 * failures**2))[None])[0]
    return jnp.where(failures > 0, jnp.clip(shorter, local.low, local.high), trial), failures > 0


def _shape(shape: jax.Array, bends: jax.Array, grid: Box) -> tuple[jax.Array, jax.Array]:
    """A trust region that is longer where the Lagrangian bends less, and the typical bend."""
    real = grid.movable & ~grid.integer
    logs = jnp.where(real, jnp.log(jnp.maximum(bends, 1e-30)), 0)
    typical = logs.sum() / jnp.maximum(real.sum(dtype=logs.dtype), 1)
    wanted = jnp.where(real, jnp.clip(settings.SHAPE_POWER * (typical - logs), -2, 2), 0)
    change = settings.SHAPE_RATE * (jnp.nan_to_num(wanted) - jnp.log(shape))
    return shape * jnp.exp(change), jnp.exp(typical)


def _probes(
    around: jax.Array, reach: jax.Array, local: Local, grid: Box, count: int, draw: Draws
) -> jax.Array:
    """Points at full reach: both ways along each axis, then in random directions."""
    size = len(around)
    random = draw.normal((size + 2 * count + 4, size)) * ((reach > 0) & grid.movable)[None]
    random /= jnp.maximum(jnp.linalg.norm(random, axis=1, keepdims=True), 1e-9)
    directions = jnp.concatenate([jnp.eye(size), -jnp.eye(size), random])
    pool = grid.snapped(around[None] + directions * reach[None])
    return jnp.clip(pool, *(bound[None] for bound in local.bounds))


def _worth(
    pool: jax.Array,
    models: Model,
    weights: jax.Array,
    sample: Sample,
    informed: jax.Array,
    draw: Draws,
) -> jax.Array:
    """What each probe would teach: the models' error there, or before that a new direction."""
    error = jax.vmap(lambda u: dot(weights, errors(models, u)))(pool)
    known, unanswered = sample.offsets / sample.radius, jnp.isnan(sample.values[None, :, 0])
    overlap = jnp.where(unanswered, 0, abs(dot(pool, known.T))).sum(1)
    on_axis = np.arange(len(pool)) < 2 * pool.shape[1]
    novelty = (pool * pool).sum(1) / (1 + 10 * overlap) * (1 + on_axis)
    novelty *= 1 + 0.01 * draw.uniform(novelty.shape)
    apart = jnp.linalg.norm(pool[:, None] - known[None], axis=2)
    clearance = jnp.where(sample.values[None, :, -1] > 0, jnp.minimum(apart, 1), 1).min(1)
    return jnp.where(informed & jnp.isfinite(error), error + 1e-30, novelty) * (clearance + 1e-3)


def _apart(points: jax.Array, worth: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The most worthwhile points, each taking worth from its neighbours, and which have any."""

    def pick(worth: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        index = jnp.argmax(worth)
        squares = jnp.square(points - points[index][None]).sum(1)
        return worth * jnp.minimum(squares / 2, 1), (index, worth[index] > 0)

    return lax.scan(pick, worth, length=count)[1]
