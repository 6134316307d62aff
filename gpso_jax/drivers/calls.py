"""One call of a host problem's functions, as it is sent to a worker."""

import uuid
from typing import Any, NamedTuple

import jax
import numpy as np

from gpso_jax.problem.answers import Evaluation, NotRealError, ShapeError, in_order
from gpso_jax.problem.functions import Call, with_guards
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take
from gpso_jax.problem.ranges import Residuals
from gpso_jax.problem.space import Space

_SEED_MASK = 2**31 - 1


def host_point(space: Space, vectors: np.ndarray) -> Any:
    """Vectors as a host function receives them: Python numbers, labels and 64-bit arrays."""
    leaves = space.structure.flatten_up_to(space.unflatten(np.array(vectors, np.float64)))
    return space.point(
        leaf.item() if slot.labels is None and not leaf.ndim else leaf
        for slot, leaf in zip(space.slots, leaves, strict=True)
    )


def seeds_of(keys: Any) -> np.ndarray:
    """The seeds that a host function gets for the words of keys. Any library takes 31 bits.

    Each step here can be undone, so the keys of a run give distinct seeds.
    """
    stream, seeds = np.asarray(keys).astype(np.int64).T & _SEED_MASK
    for multiplier in (0x7FEB352D, 0x446CA68B):
        seeds = ((seeds ^ (seeds >> 15)) * multiplier + stream) & _SEED_MASK
    return seeds ^ (seeds >> 15)


class Outcome(NamedTuple):
    """What came of a job. Every array has a row for each point, even if there is only one."""

    allowed: np.ndarray
    """Which points no guard ruled out. Only these count as evaluated."""
    kept: np.ndarray
    """The last inequalities: those of the guards that were asked."""
    answer: Evaluation | None = None
    """For the allowed points; None if there are none, or if the call failed."""
    complaint: str | None = None
    """What to tell the user if no call ever does better."""
    bare: bool = False
    """Whether `fun` gave an `Evaluation` with None for its constraints."""

    @classmethod
    def of(cls, returned: Any) -> "Outcome":
        """For one point that the user evaluated."""
        given = returned if isinstance(returned, Evaluation) else Evaluation(returned)
        answer = take(in_order(np, given, ()), None)
        return cls(np.ones(1, bool), np.zeros((1, 0)), answer, bare=_is_bare(returned))


class Job:
    """One call. A plain object, because Dask looks inside tuples and merges equal tasks."""

    def __init__(self, problem: Problem, call: Call, vectors: np.ndarray) -> None:
        self.call, self.skip, self.identity = call, problem.on_error == "skip", uuid.uuid4()
        self.guards, self.count = problem.functions.guards, len(vectors)
        self.vectorized = problem.vectorized
        self.point = host_point(problem.space, vectors if problem.vectorized else vectors[0])
        self.leaves = problem.space.structure.flatten_up_to(self.point)

    def __call__(self) -> Outcome:
        allowed: Any = np.ones(self.count, bool)
        kept = np.zeros((self.count, 0))
        guards: list[Residuals] = []
        try:
            for index in self.guards:
                found = self._in_rows(self.call.guard(index, *self._inputs(allowed)))
                guards.append(Residuals(*(_spread(part, allowed) for part in found)))
                kept = np.concatenate([guards[-1].kept, kept], 1)
                allowed = (kept <= 0).all(1)
                if not allowed.any():
                    return Outcome(allowed, kept)
            answer, complaint, bare = self._answer(allowed)
        except Exception as error:
            if not self.skip or isinstance(error, ShapeError):
                raise
            complaint = str(error) if isinstance(error, NotRealError) else None
            return Outcome(allowed, kept, complaint=complaint)
        if guards:
            answer = with_guards(np, answer, take(guards, allowed))
        return Outcome(allowed, kept, answer, complaint, bare)

    def _answer(self, allowed: np.ndarray) -> tuple[Evaluation, str | None, bool]:
        returned: list[Any] = []
        answer = self._in_rows(self.call(*self._inputs(allowed), returned=returned))
        first, complaint = returned[0], None
        if first is None:
            complaint = "The objective must give real numbers, not None; is a `return` missing?"
        elif any(part is None for part in returned):
            complaint = "A constraint function returned None; is a `return` missing?"
        return answer, complaint, _is_bare(first)

    def _inputs(self, allowed: np.ndarray) -> tuple[Any, Any, tuple[int, ...], Any]:
        if not self.vectorized:
            return np, self.point, (), self.leaves
        point = self.point if allowed.all() else jax.tree.map(lambda x: x[allowed], self.point)
        return np, point, (int(allowed.sum()),), ()

    def _in_rows(self, parts: Any) -> Any:
        return parts if self.vectorized else type(parts)(*(part[None] for part in parts))


def _is_bare(returned: Any) -> bool:
    return isinstance(returned, Evaluation) and returned.ineq is None and returned.eq is None


def _spread(rows: np.ndarray, where: np.ndarray) -> np.ndarray:
    whole = np.full((len(where), rows.shape[1]), np.nan)
    whole[where] = rows
    return whole
