"""Each update against its equations in plain NumPy, fed the same random numbers."""

import functools

import jax
import numpy as np
import optax
import pytest

import gpso_jax as gpso
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.ranking import Score

PARTICLES, SIZE, T, NI = 20, 6, 13, 100
rng = np.random.default_rng(1)
LOW, HIGH = -np.arange(1.0, SIZE + 1), np.arange(2.0, SIZE + 2)
X, P, OLD, ARCHIVE = rng.uniform(LOW, HIGH, (4, PARTICLES, SIZE))
V = rng.normal(size=X.shape)
COST = rng.permutation(PARTICLES).astype(float)
LATEST = np.random.default_rng(2).normal(size=PARTICLES)
G = P[COST.argmin()]
IMPROVED = np.arange(PARTICLES) % 3 == 0


class Recorder:
    """Draws that keep what they gave, by kind and in order."""

    def __init__(self):
        self.source, self.shape, self.log = Draws(np.uint32([3, 4]), X.shape), X.shape, {}

    def __getattr__(self, kind):
        def draw(*args, **kwargs):
            self.log.setdefault(kind, []).append(getattr(self.source, kind)(*args, **kwargs))
            return self.log[kind][-1]

        return draw


def move(algorithm, memory, improved=IMPROVED):
    @jax.jit
    def recorded(algorithm, swarm, memory):
        draw = Recorder()
        return *algorithm.move(swarm, memory, draw), draw.log

    swarm = Swarm(X, P, Score(COST, None), improved, G, LOW, HIGH, T, NI, 0.0, Score(LATEST, None))
    return jax.device_get(recorded(algorithm, swarm, memory))


close = functools.partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-12)


def limit(velocity, fraction):
    if fraction is None:
        return velocity
    return np.clip(velocity, -fraction * (HIGH - LOW), fraction * (HIGH - LOW))


FALLING = optax.linear_schedule(0.9, 0.4, 24)  # 0.65 after the 12 moves before move 13.


@pytest.mark.parametrize(
    ("settings", "inertia", "rate", "perturbation"),
    [
        ({}, (np.cos(2 * np.pi * T / (NI / 10)) + 1) / 2, 0.01 + 0.09 * T / NI, 1 / (5 * SIZE)),
        ({"inertia": FALLING, "mutation_rate": FALLING, "perturbation_rate": 0.5}, 0.65, 0.65, 0.5),
        (
            {"c1": 0.5, "c2": 1.5, "mutation_scale": 0.7, "max_velocity": 0.1, "cycles": 3}
            | {"min_mutation_rate": 0.2, "max_mutation_rate": 0.9},
            (np.cos(2 * np.pi * T / (NI / 3)) + 1) / 2,
            0.2 + 0.7 * T / NI,
            1 / (5 * SIZE),
        ),
    ],
    ids=["paper", "schedules", "tuned"],
)
def test_gpso(settings, inertia, rate, perturbation, monkeypatch):
    event = Draws.event
    monkeypatch.setattr(Draws, "event", lambda self, rate: Gate((*event(self, rate), rate)))
    position, velocity, log = move(gpso.GPSO(**settings), V)
    ((r1, r2),), ((a, b, c), (d, e)) = log["pair"], log["donors"]
    (mutates, r3, asked_rate), (perturbs, r4, asked_perturbation) = (g.all for g in log["event"])
    close([asked_rate, asked_perturbation], [rate, perturbation], rtol=1e-6)
    assert mutates.any() and perturbs.any()
    assert (d != np.arange(PARTICLES)).all() and (e != np.arange(PARTICLES)).all()

    c1, c2, scale = (settings.get(name, 2) for name in ("c1", "c2", "mutation_scale"))
    v = limit(inertia * V + c1 * r1 * (P - X) + c2 * r2 * (G - X), settings.get("max_velocity"))
    x = X + v
    for i, j in np.ndindex(x.shape):
        if mutates[i, j]:
            x[i, j] = P[a[i], j] + scale * r3[i, j] * (P[b[i], j] - P[c[i], j])
        if perturbs[i, j]:
            x[i, j] += r4[i, j] * (P[d[i], j] - P[e[i], j])
    slack = 1e-6 if "inertia" in settings else 1e-12  # Optax computes schedules in float32.
    close(velocity, v, atol=slack)
    close(position, x, atol=slack)


@jax.tree_util.register_pytree_node_class
class Gate:
    """What `event` returns, together with the rate that it was asked for."""

    def __init__(self, parts):
        self.all = parts

    def __iter__(self):
        return iter(self.all[:2])

    def tree_flatten(self):
        return self.all, None

    @classmethod
    def tree_unflatten(cls, _, parts):
        return cls(tuple(parts))


@pytest.mark.core
@pytest.mark.parametrize(("per_particle", "fraction"), [(False, None), (True, 0.2)])
def test_pso(per_particle, fraction):
    position, velocity, log = move(gpso.PSO(per_particle=per_particle, max_velocity=fraction), V)
    r1, r2 = (r.reshape(PARTICLES, 1 if per_particle else SIZE) for r in log["pair"][0])
    v = limit(0.7298 * V + 1.49618 * (r1 * (P - X) + r2 * (G - X)), fraction)
    close(velocity, v)
    close(position, X + v)


@pytest.mark.core
@pytest.mark.parametrize("kind", [gpso.PSOT7, gpso.PSOT8])
def test_chaotic_swarms(kind):
    y = np.random.default_rng(2).uniform(size=X.shape)
    y[0, :3] = 0, 1, 0.75  # These orbits would stand still.
    position, (velocity, chaos), log = move(kind(), (V, y))
    y = 4 * y * (1 - y)
    y[0, :3] = log["uniform"][0][0, :3]
    r1, r2 = abs(log["normal"][0]), y
    r1, r2 = (r2, r1) if kind is gpso.PSOT8 else (r1, r2)
    v = V + 2 * r1 * (P - X) + 2 * r2 * (G - X)
    close(chaos, y)
    close(velocity, v)
    close(position, X + v)


def test_the_logistic_map_keeps_its_distribution(precision):
    bowl = gpso.Problem(lambda x: (x**2).sum(), gpso.Real(-1, 1, shape=50))
    state = gpso.init(bowl, gpso.PSOT7(), key=0)
    close(state.run.state.memory[1][0, 0], 0.48, rtol=1e-6)
    state = jax.lax.fori_loop(0, 2000, lambda _, state: gpso.step(state), state)
    angles = np.sort(np.arcsin(np.sqrt(np.ravel(state.run.state.memory[1])))) / (np.pi / 2)
    assert abs(angles - np.linspace(0, 1, len(angles))).max() < 0.05


@pytest.mark.parametrize("fraction", [None, 0.1])
def test_bare_bones(fraction):
    position, _, log = move(gpso.BBPSO(max_velocity=fraction), None)
    close(position, X + limit((P + G) / 2 + abs(P - G) * log["normal"][0] - X, fraction))


@pytest.mark.core
def test_gaussian_jumps():
    before = np.arange(PARTICLES, dtype=np.int32) % 4
    position, after, log = move(gpso.BBPSOGJ(), before)
    for i, normal in enumerate(log["normal"][0]):
        stall = 0 if IMPROVED[i] else before[i] + 1
        if stall > 2:
            close(position[i], P[i] * (1 + 1.1 * normal))
        else:
            close(position[i], (P[i] + G) / 2 + abs(P[i] - G) * normal)
        assert after[i] == (0 if stall > 2 else stall)


@pytest.mark.core
@pytest.mark.parametrize("improved", [IMPROVED, np.zeros(PARTICLES, bool)], ids=["some", "none"])
def test_shade(improved):
    generator = np.random.default_rng(3)
    history, tried = generator.uniform(0.1, 1, (6, 2)), generator.uniform(0.1, 1, (PARTICLES, 2))
    memory = gpso.SHADE().init(Swarm.at(X, LOW, HIGH, NI, False))
    memory = memory._replace(history=history, tried=tried, parents=OLD, archive=ARCHIVE)
    position, memory, log = move(gpso.SHADE(), memory, improved)
    (slot, rank, forced), (cauchy, coin, cross) = log["integers"], log["uniform"]
    ((a, b),), (normal,) = log["donors"], log["normal"]
    assert set(rank) == {0, 1, 2, 3}  # The best fifth.

    if improved.any():
        good = tried[improved]
        history = np.vstack([(good**2).sum(0) / good.sum(0), history[:-1]])
    archive = np.where(improved[:, None], OLD, ARCHIVE)
    close(memory.history, history)
    close(memory.archive, archive)
    close(memory.parents, P)
    for i in range(PARTICLES):
        centre_f, centre_cr = history[slot[i]]
        negative = 0.5 + np.arctan(-centre_f / 0.1) / np.pi  # The Cauchy's mass below 0.
        quantile = negative + (1 - negative) * cauchy[i]
        f = min(centre_f + 0.1 * np.tan(np.pi * (quantile - 0.5)), 1)
        cr = np.clip(centre_cr + 0.1 * normal[i], 0, 1)
        other = archive[b[i]] if coin[i] < 0.5 else P[b[i]]
        mutant = P[i] + f * (P[COST.argsort()[rank[i]]] - P[i]) + f * (P[a[i]] - other)
        mutant = np.where(mutant < LOW, (P[i] + LOW) / 2, mutant)
        mutant = np.where(mutant > HIGH, (P[i] + HIGH) / 2, mutant)
        crosses = (cross[i] < cr) | (np.arange(SIZE) == forced[i])
        close(memory.tried[i], [f, cr], rtol=1e-9)
        close(position[i], np.where(crosses, mutant, P[i]), atol=1e-9)


def test_ring():
    position, _, log = move(gpso.PSO(1.0, 2.0, 0.5, topology="ring"), V)
    ((r1, r2),) = log["pair"]
    for i in range(PARTICLES):
        guide = P[min([i - 1, i, (i + 1) % PARTICLES], key=COST.__getitem__)]
        close(position[i], X[i] + 0.5 * V[i] + r1[i] * (P[i] - X[i]) + 2 * r2[i] * (guide - X[i]))


def test_differential_evolution():
    position, _, log = move(gpso.DE(0.7, 0.4), None)
    ((a, b, c),), (forced,), (cross,) = log["donors"], log["integers"], log["uniform"]
    for i in range(PARTICLES):
        assert len({i, a[i], b[i], c[i]}) == 4
        mutant = P[a[i]] + 0.7 * (P[b[i]] - P[c[i]])
        mutant = np.where(mutant < LOW, (P[i] + LOW) / 2, mutant)
        mutant = np.where(mutant > HIGH, (P[i] + HIGH) / 2, mutant)
        close(
            position[i], np.where((cross[i] < 0.4) | (np.arange(SIZE) == forced[i]), mutant, P[i])
        )


def test_evolution_strategy():
    algorithm, noise = gpso.ES(optax.sgd(0.3), sigma=0.2, decay=0.5), V[: PARTICLES // 2]
    before = algorithm.init(Swarm.at(X, LOW, HIGH, NI, False))._replace(noise=noise)
    position, after, log = move(algorithm, before)
    centred = LATEST.argsort().argsort() / (PARTICLES - 1) - 0.5
    gradient = centred @ np.vstack([noise, -noise]) / PARTICLES
    mean = np.clip(X[0] - 0.3 * gradient * (HIGH - LOW), LOW, HIGH)
    offset = 0.2 * 0.5 ** (T / NI) * (HIGH - LOW) * log["normal"][0]
    close(position, np.vstack([mean + offset, mean - offset]))
    close(after.noise, log["normal"][0])


def test_selection_follows_the_shrinking_allowance():
    """Thirty rounds of made-up values, ranked by the rule written out as a loop."""
    generator, count, planned = np.random.default_rng(4), 10, 40
    state = gpso.init(gpso.Real(0, 1), gpso.BBPSO(), key=0, population=count, iterations=planned)
    kept, best = [None] * count, (np.inf, np.inf)
    for t in range(30):
        x = gpso.ask(state)
        values, rows = generator.normal(size=count), generator.normal(0.7, size=(count, 2))
        values[3] = np.nan if t % 2 else values[3]
        state = gpso.tell(state, gpso.Evaluation(values, rows))
        excess = np.where(np.isnan(values), np.inf, np.maximum(rows - 1e-6, 0).sum(1))
        if t == 0:
            first = np.sort(excess)[count // 5]
            assert first > 0
        allowance = first * max(1 - t / (planned / 2), 0) ** 4

        def rank(point, allowance=allowance):
            return (point[0] if point[0] > allowance else 0, point[1])

        for i, point in enumerate(zip(excess, values, x, strict=True)):
            kept[i] = point if t == 0 or rank(point) <= rank(kept[i]) else kept[i]
            best = min(best, point[:2])
        close(state.swarm.personal_best[:, 0], [point[2] for point in kept])
        close(state.swarm.leader[0], min(kept, key=rank)[2])
        assert state.result().fun == best[1]
