"""Keepers: what a run holds on to of all that was evaluated. A result reads nothing else.

`BestPoint` serves one objective, and `AuditedMean` a stochastic one. The keeper for several
objectives is `search.fronts.keeper.ParetoArchive`.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from gpso_jax.engine.audit import Audit
from gpso_jax.engine.searcher import Batch, Candidate
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, take, where
from gpso_jax.problem.ranking import Score, score, violation, worst_value

_EQUALITY_ERRORS = 3
"""The standard errors by which the mean of a noisy equality may miss 0."""


class Keeper:
    """A pytree that sees every evaluated point, whichever searcher suggested it."""

    @property
    def best(self) -> "BestPoint":
        """The one point that the history, the stopping rules and the searchers read."""
        raise NotImplementedError

    @property
    def vectors(self) -> jax.Array:
        """All points that a result may report: one vector, or rows of them."""
        return self.best.vector

    def updated(self, problem: Problem, vectors: jax.Array, batch: Batch) -> "Keeper":
        """The keeper once it has seen a batch, whose positions decode to `vectors`."""
        raise NotImplementedError


@pytree
class BestPoint(Keeper):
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
    def empty(cls, problem: Problem, counts: tuple[int, int]) -> "BestPoint":
        """Before any evaluation."""
        vector, unknown = jnp.zeros(problem.space.vector_size, float), jnp.full((), jnp.nan, float)
        constraints = jnp.full(sum(counts), unknown) if sum(counts) else None
        return cls(vector, unknown, unknown, Score.worst((), sum(counts) > 0), None, constraints)

    @classmethod
    def of_audit(cls, problem: Problem, audit: Audit, inequalities: int) -> "BestPoint":
        """An audit's point, with the means of its calls."""
        (mean, error), split = audit.tally.estimate(), 1 + inequalities
        answer = Outputs(mean[0], mean[1:split], mean[split:])
        # No mean of noisy values is exactly 0, so an equality gets the benefit of the doubt.
        missed = jnp.maximum(abs(answer.eq) - _EQUALITY_ERRORS * error[split:], 0)
        rank = score(problem, answer._replace(eq=missed))
        found = cls(audit.vector, mean[0], violation(answer), rank, error[0])
        return replace(found, constraints=mean[1:]) if len(mean) > 1 else found

    @property
    def best(self) -> "BestPoint":
        return self

    def updated(self, problem: Problem, vectors: jax.Array, batch: Batch) -> "BestPoint":
        answer, index = batch.answer, batch.score.argbest()
        found = take(BestPoint(vectors, answer.value, violation(answer), batch.score), index)
        if self.constraints is not None:
            row = take(answer, index)
            found = replace(found, constraints=jnp.concatenate([row.ineq, row.eq]))
        return where(found.score.beats(self.score) | jnp.isnan(self.value), found, self)

    def candidate(self, problem: Problem) -> Candidate:
        """The point as searchers know it."""
        return Candidate(problem.space.encode(self.vector), self.score)

    def feasible_value(self, problem: Problem) -> Any:
        """The value, or the worst possible one if the point is not feasible."""
        return jnp.where(self.score.feasible, self.value, worst_value(problem))


@pytree
class AuditedMean(Keeper):
    """A stochastic run's point, with the mean of fresh calls that had no say in choosing it."""

    estimate: BestPoint
    """What the latest audit found, whether that is better or worse than the one before."""
    audit: Audit

    @property
    def best(self) -> BestPoint:
        return self.estimate

    def updated(self, problem: Problem, vectors: jax.Array, batch: Batch) -> "AuditedMean":
        return self  # The calls of the search are biased by its choices, so only audits count.
