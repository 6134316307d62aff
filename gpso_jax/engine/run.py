"""The state of one run, and its start."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws, JaxDraws, seed_of
from gpso_jax.engine.audit import Audit, Calendar
from gpso_jax.engine.searcher import Candidate, Searcher, StartSpec
from gpso_jax.problem.bounds import LOG
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced, pytree, static, take, where
from gpso_jax.problem.ranking import Score, score, violation, worst_value

_DOUBT = 3
"""The standard errors by which the mean of a noisy equality may miss."""


@pytree
class Best:
    """The best point evaluated so far, judged at the true tolerance."""

    vector: jax.Array
    value: jax.Array
    violation: jax.Array
    score: Score
    error: jax.Array | None = None
    """If the problem is stochastic, the standard error of `value`: NaN before any estimate."""
    constraints: jax.Array | None = None
    """The inequalities and then the equalities, if there are any."""

    @classmethod
    def of_audit(cls, problem: Problem, audit: Audit, inequalities: int) -> "Best":
        """An audit's point, with the means of its calls."""
        (mean, error), split = audit.tally.estimate(), 1 + inequalities
        answer = Outputs(mean[0], mean[1:split], mean[split:])
        # No mean of noisy values is exactly 0, so an equality gets the benefit of the doubt.
        doubted = answer._replace(eq=jnp.maximum(abs(answer.eq) - _DOUBT * error[split:], 0))
        found = cls(audit.vector, mean[0], violation(answer), score(problem, doubted), error[0])
        return replace(found, constraints=mean[1:]) if len(mean) > 1 else found

    def candidate(self, problem: Problem) -> Candidate:
        """The point as searchers know it."""
        return Candidate(problem.space.encode(self.vector), self.score)

    def updated(self, problem: Problem, vectors: jax.Array, answer: Outputs) -> "Best":
        """The better of this and the best of a batch."""
        batch = Best(vectors, answer.value, violation(answer), score(problem, answer))
        found = take(batch, batch.score.argbest())
        if self.constraints is not None:
            row = take(answer, batch.score.argbest())
            found = replace(found, constraints=jnp.concatenate([row.ineq, row.eq]))
        return where(found.score.beats(self.score) | jnp.isnan(self.value), found, self)

    def feasible_value(self, problem: Problem) -> jax.Array:
        """The value, or the worst possible one if the point is not feasible."""
        return jnp.where(self.score.feasible, self.value, worst_value(problem))


class Given(NamedTuple):
    """The user's starting points, in both forms."""

    position: jax.Array
    vector: jax.Array


@pytree
class Run:
    """Everything that changes during a run."""

    state: Any
    """The searcher's own."""
    best: Best
    x0: Given | None
    """Only where decoding a position could change its last digit."""
    seed: jax.Array
    steps: jax.Array
    """Batches evaluated, the starting one included."""
    iterations: jax.Array
    """The steps that are planned after that one."""
    improved_at: jax.Array
    """The value of `steps` when `best` last improved."""
    failures: jax.Array
    """Calls of a host function that were skipped inside a compiled program."""
    spared: jax.Array | None
    """Points that cost no call of such a function, because `keep_feasible` ruled them out."""
    counts: tuple[int, int] = static()
    """How many inequalities and equalities there are."""
    fast_draws: bool = static()
    keeps_best: bool = static(default=True)
    """False if `best` is left as it is, and the caller reads the swarm's leader."""
    audit: Audit | None = None
    """If the problem is stochastic. `best` is then what the latest audit found."""

    def draws(self, purpose: str) -> Draws:
        """This step's random numbers."""
        return (Draws if self.fast_draws else JaxDraws)(self.seed, (), purpose)

    def keeping_best(self, problem: Problem, vectors: jax.Array, answer: Outputs) -> "Run":
        """The run with the best of its points and a batch."""
        if not self.keeps_best:
            return self
        return self.with_best(self.best.updated(problem, vectors, answer))

    def with_best(self, best: Best) -> "Run":
        """The run with a best point that is no worse than its own."""
        improved = best.score.beats(self.best.score) | (self.steps == 0)
        improved_at = jnp.where(improved, self.steps + 1, self.improved_at)
        return replace(self, best=best, improved_at=improved_at)

    def booked(self, problem: Problem, searcher: Searcher) -> "Run":
        """A stochastic run with the audit that is due, if any."""
        assert self.audit is not None and self.best.error is not None
        vector = problem.space.decode(searcher.leader(self.state).position[None])[0]
        audit = self.calendar(problem, searcher).next(self.audit, self.steps, vector)
        shown = jnp.where(jnp.isnan(self.best.error), vector, self.best.vector)
        return replace(self, audit=audit, best=replace(self.best, vector=shown))

    def calendar(self, problem: Problem, searcher: Searcher) -> Calendar:
        """When a stochastic run is audited."""
        return Calendar(self.iterations, searcher.size(problem))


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


def begin(
    problem: Problem,
    searcher: Searcher,
    key: jax.Array,
    iterations: Any,
    start: Any,
    counts: tuple[int, int],
    fast_draws: bool = True,
) -> Run:
    """A run before its first evaluation. `start` holds the vectors of `x0`, or is None."""
    space, unknown = problem.space, jnp.full((), jnp.nan, float)
    x0 = None if start is None else space.encode(start)
    spec = StartSpec(
        counts, iterations, space.start_box, x0, x0 is not None and space.model is None
    )
    worst = Score.worst((), spec.constrained)
    constraints = jnp.full(sum(counts), unknown) if spec.constrained else None
    run = Run(
        state=None,
        best=Best(jnp.zeros(space.vector_size, float), unknown, unknown, worst, None, constraints),
        x0=Given(spec.x0, start) if spec.given and LOG in space.kinds else None,
        seed=seed_of(key),
        steps=jnp.int32(0),
        iterations=jnp.asarray(iterations, jnp.int32),
        improved_at=jnp.int32(0),
        failures=jnp.int32(0),
        spared=jnp.int32(0) if problem.guarded else None,
        counts=counts,
        fast_draws=fast_draws,
    )
    run = replace(run, state=searcher.start(problem, spec, run.draws("start")))
    if not problem.stochastic:
        return run
    audit = Audit.none(run.best.vector, counts, run.draws("keys").bits((2,)))
    return replace(run, audit=audit, best=replace(run.best, error=unknown)).booked(
        problem, searcher
    )
