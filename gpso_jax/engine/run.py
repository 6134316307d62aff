"""The state of one run, and its start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import clipped
from gpso_jax.algorithms.draws import Draws, JaxDraws, seed_of
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.engine.hybrid import Hybrid
from gpso_jax.problem.functions import Evaluation
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced, pytree, static, take, where
from gpso_jax.problem.ranking import Score, score, violation, worst_value
from gpso_jax.refine import polish, repair
from gpso_jax.refine.polish import Polish

EPOCH = 200
"""The iterations that schedules span when the population restarts, in place of the whole run."""


@pytree
class Best:
    """The best point evaluated so far, judged at the true tolerance."""

    vector: jax.Array
    value: jax.Array
    violation: jax.Array
    score: Score

    @classmethod
    def of_leader(cls, problem: Problem, swarm: Swarm) -> "Best":
        """The leader of a swarm that has no constraints."""
        # Reading `swarm.leader` would make the loop store it at every step.
        leader, score = take((swarm.personal_best, swarm.score), swarm.score.argbest())
        value = -score.cost if problem.maximize else score.cost
        return cls(problem.space.decode(leader[None])[0], value, jnp.zeros_like(value), score)

    def updated(self, problem: Problem, vectors: jax.Array, answer: Evaluation) -> "Best":
        """The better of this and the best of a batch."""
        batch = Best(vectors, answer.value, violation(answer), score(problem, answer))
        found = take(batch, batch.score.argbest())
        return where(found.score.beats(self.score) | jnp.isnan(self.value), found, self)

    def feasible_value(self, problem: Problem) -> jax.Array:
        """The value, or the worst possible one if the point is not feasible."""
        return jnp.where(self.score.feasible, self.value, worst_value(problem))


@pytree
class Run:
    """Everything that changes during a run. The swarm's positions wait to be evaluated."""

    swarm: Swarm
    memory: Any
    """The algorithm's own."""
    best: Best
    polish: Polish | None
    record: tuple[Score, jax.Array] | None
    """For restarts: the population's last clear improvement, and its iteration."""
    start: jax.Array | None
    """The vectors of `x0`."""
    seed: jax.Array
    steps: jax.Array
    """Batches evaluated, the starting one included."""
    improved_at: jax.Array
    """The value of `steps` when `best` last improved."""
    failures: jax.Array
    """Calls of a host function that were skipped inside a compiled program."""
    counts: tuple[int, int] = static()
    """How many inequalities and equalities there are."""
    fast_draws: bool = static()
    keeps_best: bool = static(default=True)
    """False if `best` is left as it is, and the caller reads the swarm's leader."""

    def draws(self, purpose: str) -> Draws:
        """This step's random numbers for one purpose."""
        source = Draws if self.fast_draws else JaxDraws
        return source(self.seed, self.swarm.position.shape, purpose)


def key_data(key: Any) -> Any:
    """The words of a JAX key, of an old-style `PRNGKey`, or of `jax.random.key(seed)`."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return jax.random.key_data(key)
    elif dtype == np.uint32 and shape in ((2,), (4,)):
        return key
    elif is_traced(key) and shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    elif hasattr(key, "__index__") and not shape and np.asarray(key).dtype.kind in "iuO":
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    raise TypeError(f"key must be one JAX key or an integer seed, not {key!r}.")


def scatter(problem: Problem, draw: Draws) -> jax.Array:
    """Uniform starting positions."""
    low, high = (jnp.asarray(bound)[None] for bound in problem.space.start_box)
    return clipped(low + (high - low) * draw.precise(), low, high)


def new_swarm(
    problem: Problem, solver: Hybrid, position: jax.Array, iterations: Any, constrained: bool
) -> tuple[Swarm, Any]:
    """A swarm that has not been evaluated, with its algorithm's memory."""
    space = problem.space
    swarm = Swarm.at(position, space.low, space.high, iterations, constrained)
    return swarm, jax.tree.map(_strongly_typed, solver.search.init(swarm))


def _strongly_typed(leaf: Any) -> jax.Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def begin(
    problem: Problem,
    solver: Hybrid,
    key: jax.Array,
    iterations: Any,
    start: Any,
    population: int,
    counts: tuple[int, int],
    fast_draws: bool = True,
) -> Run:
    """A run before its first evaluation."""
    seed, constrained = seed_of(key), sum(counts) > 0
    source = Draws if fast_draws else JaxDraws
    position = scatter(problem, source(seed, (population, problem.space.size), "start"))
    if start is not None:
        position = jnp.concatenate([problem.space.encode(start), position[len(start) :]])
    horizon = EPOCH if solver.restarts else iterations
    swarm, memory = new_swarm(problem, solver, position, horizon, constrained)
    worst, unknown = Score.worst((), constrained), jnp.full((), jnp.nan, float)
    given = start is not None and problem.space.model is None
    return Run(
        swarm=swarm,
        memory=memory,
        best=Best(jnp.zeros(problem.space.vector_size, float), unknown, unknown, worst),
        polish=polish.start(problem, counts, position[0], given) if solver.polish else None,
        record=(worst, jnp.int32(0)) if solver.restarts else None,
        start=start if given else None,
        seed=seed,
        steps=jnp.int32(0),
        improved_at=jnp.int32(0),
        failures=jnp.int32(0),
        counts=counts,
        fast_draws=fast_draws,
    )


start_run = jax.jit(begin, static_argnames=("population", "counts"))


def with_constraints(run: Run, fresh: Run) -> Run:
    """`run`, with the parts that depend on the number of constraints taken from `fresh`.

    A host function shows its constraints only when a call first succeeds.
    """
    old = dict(jax.tree.leaves_with_path(run))
    return jax.tree.map_with_path(
        lambda path, new: old[path] if path in old and old[path].shape == new.shape else new, fresh
    )


def repairs(problem: Problem, solver: Hybrid, counts: tuple[int, int]) -> int:
    """The repair steps to make: none without constraints or real variables."""
    return solver.repair if sum(counts) and not problem.space.integer.all() else 0


def batch_size(problem: Problem, solver: Hybrid, population: int, counts: tuple[int, int]) -> int:
    """How many points a step asks for at once."""
    return population + (1 + len(polish.probed(problem, counts)) if solver.polish else 0)


def step_cost(problem: Problem, solver: Hybrid, population: int, counts: tuple[int, int]) -> int:
    """How many evaluations a step makes. An exact Jacobian counts as one."""
    steps = repairs(problem, solver, counts)
    repairing = population * repair.evaluations(problem, steps) if steps else 0
    differentiating = solver.polish and problem.autodiff
    return batch_size(problem, solver, population, counts) + repairing + differentiating
