"""The state of one run, and its start."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws, JaxDraws, seed_of
from gpso_jax.engine.audit import Audit, Calendar
from gpso_jax.engine.keepers import AuditedMean, BestPoint, Keeper
from gpso_jax.engine.searcher import Searcher, StartSpec
from gpso_jax.problem.bounds import LOG
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced, pytree, static


class StartingPoints(NamedTuple):
    """The user's `x0`, in both forms."""

    position: jax.Array
    vector: jax.Array


@pytree
class Run:
    """Everything that changes during a run."""

    state: Any
    """The searcher's own."""
    keeper: Keeper
    x0: StartingPoints | None
    """Kept only if decoding a position could change its last digit."""
    seed: jax.Array
    steps: jax.Array
    """Batches evaluated, the starting one included."""
    iterations: jax.Array
    """The steps that are planned after the starting one."""
    improved_at: jax.Array
    """The value of `steps` when the best point last improved."""
    failures: jax.Array
    """Calls of a host function that were skipped inside a compiled program."""
    spared: jax.Array | None
    """Points less calls of such a function. A point that `keep_feasible` rules out costs none."""
    counts: tuple[int, int] = static()
    """How many inequalities and equalities there are."""
    fast_draws: bool = static()
    keeps_best: bool = static(default=True)
    """False if the keeper is left as it is, and the caller reads the swarm's leader."""
    has_x0: bool = static(default=False)
    """Whether the user gave starting points."""
    offered: jax.Array | None = None
    """Positions from outside that replace rows of the next batch. A row of NaN replaces none."""

    @property
    def best(self) -> BestPoint:
        """The keeper's best point."""
        return self.keeper.best

    @property
    def audit(self) -> Audit | None:
        """The latest audit, if the problem is stochastic."""
        return self.keeper.audit if isinstance(self.keeper, AuditedMean) else None

    def draws(self, purpose: str) -> Draws:
        """This step's random numbers."""
        return (Draws if self.fast_draws else JaxDraws)(self.seed, (), purpose)

    def with_keeper(self, keeper: Keeper) -> "Run":
        """The run with a keeper that has seen more, and a note of whether it improved."""
        improved = keeper.best.score.beats(self.best.score) | (self.steps == 0)
        improved_at = jnp.where(improved, self.steps + 1, self.improved_at)
        return replace(self, keeper=keeper, improved_at=improved_at)

    def schedule_audit(self, problem: Problem, searcher: Searcher) -> "Run":
        """A stochastic run with the audit that is due, if any."""
        assert self.audit is not None and self.best.error is not None
        vector = problem.space.decode(searcher.leader(self.state).position[None])[0]
        audit = self.calendar(problem, searcher).next(self.audit, self.steps, vector)
        shown = jnp.where(jnp.isnan(self.best.error), vector, self.best.vector)
        return replace(self, keeper=AuditedMean(replace(self.best, vector=shown), audit))

    def calendar(self, problem: Problem, searcher: Searcher) -> Calendar:
        """When a stochastic run is audited."""
        return Calendar(self.iterations, searcher.size(problem))

    def evaluations_since(self, earlier: "Run", evaluations_per_step: int) -> Any:
        """The evaluations that compiled steps have made since an earlier state of this run."""
        made = (self.steps - earlier.steps).astype(int) * evaluations_per_step
        if self.spared is None or earlier.spared is None:
            return made
        return made - (self.spared - earlier.spared).astype(int)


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
    keeper: Keeper | None = None,
) -> Run:
    """A run before its first evaluation. `start` holds the vectors of `x0`, or is None."""
    space = problem.space
    x0 = None if start is None else space.encode(start)
    given = x0 is not None and space.model is None
    run = Run(
        state=None,
        keeper=BestPoint.empty(problem, counts) if keeper is None else keeper,
        x0=StartingPoints(jnp.asarray(x0), start) if given and LOG in space.kinds else None,
        seed=seed_of(key),
        steps=jnp.int32(0),
        iterations=jnp.asarray(iterations, jnp.int32),
        improved_at=jnp.int32(0),
        failures=jnp.int32(0),
        spared=jnp.int32(0) if problem.guarded or problem.host else None,
        counts=counts,
        fast_draws=fast_draws,
        has_x0=given,
    )
    spec = StartSpec(counts, iterations, space.start_box, x0, given)
    run = replace(run, state=searcher.start(problem, spec, run.draws("start")))
    if not problem.stochastic:
        return run
    audit = Audit.none(run.best.vector, counts, run.draws("keys").bits((2,)))
    estimate = replace(run.best, error=jnp.full((), jnp.nan, float))
    return replace(run, keeper=AuditedMean(estimate, audit)).schedule_audit(problem, searcher)
