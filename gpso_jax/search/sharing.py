"""Sharing a step's evaluations among searchers by what they earn."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.backend.branching import when
from gpso_jax.engine.searcher import Batch, Candidate, SearchContext, Searcher, StartSpec
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static, take, where
from gpso_jax.problem.ranking import Score

_KEPT_IF_SEATED, _KEPT_IF_NOT = 0.9, 0.98
"""The share of its earnings that a searcher keeps over a step."""
_LEAST_STANDING = 0.3
"""The share of a contender that still gains, however little beside the others."""
_PAUSE, _WAITING = 4, 0.15
"""Precedence lasts this many turns without progress, and leaves rivals this much of their share."""


class Contender(NamedTuple):
    """The terms on which a searcher competes."""

    seat: int
    """The part of the batch that it takes turns in. Those of one seat are of one size."""
    least: float
    """The share of the steps that it gets although it earns nothing."""
    patience: float
    """The steps of its own without a gain after which its share is halved."""
    finishes: bool = False
    """Whether it has precedence while its own leader improves. A descent that is cut short earns
    nothing, and a rival that crawls would always be ahead of it."""


class Shared(NamedTuple):
    """The state of searchers that share a batch. The arrays have an entry for each contender."""

    parts: tuple[Any, ...]
    filler: Any
    seated: jax.Array
    """Whether its points are in the waiting batch."""
    credit: jax.Array
    """The turns that it is owed."""
    steps_without_improvement: jax.Array
    """Its turns since its seat, whose holders build on each other, last gave the best point."""
    idle: jax.Array
    """Its turns since its own leader clearly improved."""
    earnings: jax.Array
    """Its recent gains for each turn. The filler's come last."""
    best: Score
    turn: jax.Array


@pytree
class Sharing(Searcher):
    """Contenders take seats in the batch as often as they earn them, and a filler takes the rest.

    The filler proposes a whole batch, and learns from the rows that are `live`. So a step always
    makes the same number of evaluations, and which searcher they serve is only data.
    """

    parts: tuple[Searcher, ...]
    filler: Searcher
    terms: tuple[Contender, ...] = static()

    def size(self, problem: Problem) -> int:
        return self.filler.size(problem)

    def evaluations_per_step(self, problem: Problem) -> int:
        return self.size(problem) + sum(
            p.evaluations_per_step(problem) - p.size(problem) for p in self.parts
        )

    def optional_rows(self, problem: Problem) -> np.ndarray:
        seats = {term.seat: part for term, part in zip(self.terms, self.parts, strict=True)}
        return np.concatenate([part.optional_rows(problem) for part in seats.values()])

    def start(self, problem: Problem, spec: StartSpec, draw: Draws) -> Shared:
        seats, count = [term.seat for term in self.terms], len(self.parts)
        return Shared(
            parts=tuple(part.start(problem, spec, draw.stream()) for part in self.parts),
            filler=self.filler.start(problem, spec, draw.stream()),
            seated=jnp.array([seats.index(seat) == index for index, seat in enumerate(seats)]),
            credit=jnp.zeros(count),
            steps_without_improvement=jnp.zeros(count),
            idle=jnp.zeros(count),
            earnings=jnp.zeros(count + 1),
            best=Score.worst((), spec.constrained),
            turn=jnp.int32(0),
        )

    def suggest(self, problem: Problem, state: Shared) -> jax.Array:
        filling, rows = self.filler.suggest(problem, state.filler), self._rows(problem)
        seats = {row.start: filling[row] for row in rows}
        for index, (part, row) in enumerate(zip(self.parts, rows, strict=True)):
            own = part.suggest(problem, state.parts[index])
            seats[row.start] = jnp.where(state.seated[index], own, seats[row.start])
        return jnp.concatenate(list(seats.values()))

    def observe(
        self, problem: Problem, state: Shared, batch: Batch, context: SearchContext, draw: Draws
    ) -> Shared:
        rows, places = self._rows(problem), np.arange(len(batch.position))
        spans = np.array([(row.start <= places) & (places < row.stop) for row in rows])
        owned = spans & state.seated[:, None]
        live = ~owned.any(0)
        filler = when(
            live.any(),
            lambda: self.filler.observe(problem, state.filler, batch.only(live), context, draw),
            state.filler,
        )
        # The local searches hear of the population's leader and the filler's in turn.
        leaders = self.parts[0].leader(state.parts[0]), self.filler.leader(filler)
        context = context._replace(lead=where(state.turn % 2 == 0, *leaders))

        def learnt(index: int) -> Any:
            part, own = self.parts[index], state.parts[index]
            mine = take(batch, rows[index])
            return when(
                state.seated[index], lambda: part.observe(problem, own, mine, context, draw), own
            )

        parts = tuple(map(learnt, range(len(self.parts))))
        moves = zip(self.parts, state.parts, parts, strict=True)
        advanced = [p.leader(new).score.clearly_beats(p.leader(old).score) for p, old, new in moves]
        idle = jnp.where(jnp.stack(advanced), 0, state.idle + state.seated.astype(float))
        state = self._paid(state._replace(idle=idle), batch.score, jnp.vstack([owned, live]))
        return self._reseated(state)._replace(parts=parts, filler=filler, turn=state.turn + 1)

    def leader(self, state: Shared) -> Candidate:
        leaders = (part.leader(own) for part, own in zip(self.parts, state.parts, strict=True))
        return reduce(Candidate.or_better, leaders, self.filler.leader(state.filler))

    def _paid(self, state: Shared, score: Score, owned: jax.Array) -> Shared:
        """The accounts after a batch. `owned` marks the rows of each contender and the filler."""
        old = state.best
        gain = old.cost - score.cost
        if old.excess is not None and score.excess is not None:
            gain = jnp.where(old.feasible, gain, old.excess - score.excess)
        gain = jnp.where(owned & (score.beats(old) & (gain < jnp.inf))[None], gain[None], 0).max(1)
        kept = jnp.where(owned.any(1), _KEPT_IF_SEATED, _KEPT_IF_NOT)
        best = take(score, score.argbest())
        earnings = kept * state.earnings + gain
        gained = (self._rivals & (gain[:-1] > 0)[None]).any(1)
        steps = jnp.where(gained, 0, state.steps_without_improvement + state.seated.astype(float))
        return state._replace(
            steps_without_improvement=steps,
            earnings=earnings,
            best=where(best.beats(old), best, old),
        )

    def _reseated(self, state: Shared) -> Shared:
        """Give each seat to the contender that is owed most, if one is owed a whole turn."""
        _, least, patience, finishes = jnp.array(self.terms, float).T
        rivals, finishing = self._rivals, (finishes > 0) & (state.idle < _PAUSE)
        top = state.earnings.max()
        relative = jnp.where(top > 0, state.earnings[:-1] / top, 1)
        standing = _LEAST_STANDING + (1 - _LEAST_STANDING) * jnp.sqrt(relative)
        standing = jnp.where((rivals & finishing[None]).any(1), _WAITING * standing, standing)
        standing = jnp.where(finishing, 1, standing)
        share = jnp.maximum(
            standing / (1 + (state.steps_without_improvement / patience) ** 2), least
        )
        credit = jnp.minimum(state.credit + share, 2)
        earlier = np.tri(len(credit), k=-1, dtype=bool)
        ahead = jnp.where(earlier, credit[None] >= credit[:, None], credit[None] > credit[:, None])
        seated = (credit >= 1) & ~(ahead & rivals).any(1)
        return state._replace(seated=seated, credit=credit - seated.astype(float))

    @property
    def _rivals(self) -> np.ndarray:
        """Which pairs of contenders have the same seat."""
        return np.array([[one.seat == other.seat for one in self.terms] for other in self.terms])

    def _rows(self, problem: Problem) -> list[slice]:
        """Each contender's rows of the batch."""
        sizes = {t.seat: part.size(problem) for t, part in zip(self.terms, self.parts, strict=True)}
        ends = dict(zip(sizes, np.cumsum(list(sizes.values())).tolist(), strict=True))
        return [slice(ends[term.seat] - sizes[term.seat], ends[term.seat]) for term in self.terms]
