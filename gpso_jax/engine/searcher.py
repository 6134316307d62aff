"""The one interface of everything that chooses points."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.base import clipped
from gpso_jax.algorithms.draws import Draws
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take, where
from gpso_jax.problem.ranking import Score


class Candidate(NamedTuple):
    """A position with its score."""

    position: jax.Array
    score: Score

    def or_better(self, other: "Candidate") -> "Candidate":
        """This one, unless `other` beats it."""
        return where(other.score.beats(self.score), other, self)


class Batch(NamedTuple):
    """Evaluated positions, in the order that they were proposed."""

    position: jax.Array
    answer: Outputs
    score: Score
    live: jax.Array | None = None
    """Which rows are answered for the searcher, if not all are. Others have the worst score."""
    as_suggested: jax.Array | None = None
    """Which rows hold the suggested point, if not all do; see `Searcher.optional_rows`."""
    note: Any = None
    """The `Searcher.note` that went out with the first row, if that may be an older one."""

    def only(self, live: jax.Array) -> "Batch":
        """The batch of a searcher that got only these rows, and can use only its own points."""
        live = live if self.as_suggested is None else live & self.as_suggested
        worst = Score.worst(live.shape, self.score.excess is not None)
        return self._replace(score=where(live, self.score, worst), live=live)

    @property
    def best(self) -> Candidate:
        """The best of them."""
        return take(Candidate(self.position, self.score), self.score.argbest())

    @property
    def counts(self) -> tuple[int, int]:
        """How many inequalities and equalities there are."""
        return self.answer.counts


class StartSpec(NamedTuple):
    """Where and how a searcher is to start."""

    counts: tuple[int, int]
    """How many inequalities and equalities there are. These are plain numbers."""
    iterations: Any
    """The steps that schedules span."""
    box: tuple[Any, Any]
    """The lower and upper corner of the region to start in."""
    x0: Any = None
    """Positions to start from, in rows. A row of NaN stands for none."""
    given: bool = False
    """Whether `x0` is the user's choice, and not just a model's default values."""
    restarts: Any = 0
    """How many starts came before this one."""
    best: Any = None
    """The best position that they and the other searchers found."""
    promising: bool = False
    """Whether `x0` was made from good points, so that a local search should keep to its basin."""

    @property
    def constrained(self) -> bool:
        """Whether there are constraints."""
        return sum(self.counts) > 0

    def positions(self, count: int, draw: Draws) -> jax.Array:
        """`count` starting positions: `x0`, then uniform points of the box."""
        low, high = (jnp.asarray(bound)[None] for bound in self.box)
        drawn = clipped(low + (high - low) * draw.precise((count, low.size)), low, high)
        if self.x0 is None:
            return drawn
        x0 = self.x0[:count]
        return jnp.concatenate([jnp.where(jnp.isnan(x0), drawn[: len(x0)], x0), drawn[len(x0) :]])


class SearchContext(NamedTuple):
    """What a searcher is told of the search around it."""

    best: Candidate
    """The best point so far, this batch included."""
    lead: Candidate
    """The leader of the searcher that learned just before it, or `best` if there is none."""
    remaining: Any
    """How many more steps the run is planned to make."""
    keeper: Any = None
    """The run's keeper, which has seen this batch."""
    pending: jax.Array | None = None
    """The positions of trials that are still under way, filled up with rows of NaN."""
    may_have_x0: bool = True
    """False if the run is known to have no `x0`. As a plain flag it spares a step some work."""


class Searcher:
    """A pytree of settings, with pure methods on a state of fixed shape.

    It never calls the problem's functions, except to differentiate them, and it never reports: the
    run keeps the best of all that was evaluated. So a searcher can waste points but not spoil one.
    """

    sequential: ClassVar[bool] = False
    """Whether it observes every trial, in any order, and suggests more while some are pending."""

    def size(self, problem: Problem) -> int:
        """How many positions it suggests at the start of a step."""
        raise NotImplementedError

    def evaluations_per_step(self, problem: Problem) -> int:
        """How many evaluations a step makes. An exact Jacobian counts as one."""
        return self.size(problem)

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Any:
        """The state before any evaluation."""
        raise NotImplementedError

    def suggest(self, problem: Problem, state: Any) -> jax.Array:
        """The positions to evaluate next, in rows and within the box."""
        raise NotImplementedError

    def observe(
        self, problem: Problem, state: Any, batch: Batch, context: SearchContext, draw: Draws
    ) -> Any:
        """The next state. Take random numbers from `draw.stream`, under a purpose of your own."""
        raise NotImplementedError

    def note(self, state: Any) -> Any:
        """What a sequential searcher must remember of a suggestion. It returns as `batch.note`."""
        return None

    def optional_rows(self, problem: Problem) -> np.ndarray:
        """The rows that a step need not wait for.

        Such a row may come back unanswered, or with an older or outside point in its place.
        """
        return np.zeros(self.size(problem), bool)

    def rows_to_keep(self, problem: Problem, batch: Batch) -> Any:
        """The rows that the keeper should see. The others would be near repeats of these."""
        return slice(None)

    def leader(self, state: Any) -> Candidate:
        """The point that it is working from."""
        raise NotImplementedError

    def should_restart(
        self, problem: Problem, state: Any, idle: jax.Array, best: Score
    ) -> jax.Array:
        """Whether a new start would do more, now that its leader has stood for `idle` steps."""
        return jnp.bool_(False)

    def unfinished(self, state: Any) -> bool:
        """Whether it needs one more batch within this step. Only the state's form may decide."""
        return False
