"""One call of a host problem's functions, as it is sent to a worker."""

import time
import traceback
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np

from gpso_jax.problem.answers import Evaluation, NotRealError, ShapeError, in_order, info_of
from gpso_jax.problem.functions import Call, with_guards
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import take
from gpso_jax.problem.ranges import Residuals
from gpso_jax.problem.space import Space
from gpso_jax.run.timeouts import Overdue, within

_SEED_MASK = 2**31 - 1
_LONGEST_FAILURE = 300
_FIRST = "A call failed and was skipped. Later ones are only counted, in result.failures."
_NOT_ENDED = (
    "not ended",
    "A call took longer than timeout= and counts as a failure, but it could not be ended: a thread "
    "cannot be, nor can compiled code in this process. With a ProcessPoolExecutor it is killed.",
)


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
    answer: Outputs | None = None
    """For the allowed points; None if there are none, or if the call failed."""
    complaint: str | None = None
    """What to tell the user if no call ever does better."""
    bare: bool = False
    """Whether `fun` gave an `Evaluation` with None for its constraints."""
    failure: str | None = None
    """Why the call failed, in one line."""
    seconds: float | list[float] = 0.0
    """For all points together, or for each."""
    info: list[Any] | None = None
    """For each allowed point, if the function gave any."""
    warning: tuple[str, str] | None = None
    """A kind of trouble, and what to tell the user the first time."""

    @property
    def calls(self) -> int:
        """How many points were evaluated."""
        return int(np.count_nonzero(self.allowed))

    def seconds_of(self, index: int) -> float:
        """The time of one of the points that were evaluated."""
        return self.seconds[index] if isinstance(self.seconds, list) else self.seconds / self.calls

    def row(self, index: int) -> "Outcome":
        """That of one of its points."""
        if len(self.allowed) == 1:
            return self
        own, before = slice(index, index + 1), int(np.count_nonzero(self.allowed[:index]))
        if not self.allowed[index]:
            return Outcome(self.allowed[own], self.kept[own])
        return self._replace(
            allowed=self.allowed[own],
            kept=self.kept[own],
            answer=self.answer and Outputs(*(part[before][None] for part in self.answer)),
            seconds=self.seconds_of(before),
            info=self.info and [self.info[before]],
        )

    @classmethod
    def of(cls, returned: Any) -> "Outcome":
        """For one point that the user evaluated."""
        given = returned if isinstance(returned, Evaluation) else Evaluation(returned)
        answer = take(in_order(np, given, ()), None)
        return cls(np.ones(1, bool), np.zeros((1, 0)), answer, bare=_is_bare(returned))


class Job:
    """One call. A plain object, because Dask looks inside tuples and merges equal tasks."""

    def __init__(self, problem: Problem, call: Call, vectors: np.ndarray, in_pool: bool) -> None:
        self.timeout, self.in_pool = problem.timeout, in_pool
        self.call, self.skip, self.identity = call, problem.on_error == "skip", uuid.uuid4()
        self.guards, self.count = problem.functions.guards, len(vectors)
        self.vectorized = problem.vectorized
        self.point = host_point(problem.space, vectors if problem.vectorized else vectors[0])
        self.leaves = problem.space.structure.flatten_up_to(self.point)

    def __call__(self) -> Outcome:
        began = time.perf_counter()
        try:
            limit = self.timeout
            outcome = self._made() if limit is None else within(limit, self._made, self.in_pool)
        except Overdue as overdue:
            failure = f"Timed out after {self.timeout:g} seconds"
            warning = ("failure", f"{_FIRST}\n{failure}.") if overdue.ended else _NOT_ENDED
            nothing = np.ones(self.count, bool), np.zeros((self.count, 0))
            outcome = Outcome(*nothing, failure=failure, warning=warning)
        return outcome._replace(seconds=time.perf_counter() - began)

    def _made(self) -> Outcome:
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
            answer, complaint, first = self._answer(allowed)
        except Exception as error:
            if not self.skip or isinstance(error, ShapeError):
                raise
            complaint = str(error) if isinstance(error, NotRealError) else None
            failure = f"{type(error).__name__}: {' '.join(str(error).split())}"[:_LONGEST_FAILURE]
            warning = "failure", f"{_FIRST}\n{''.join(traceback.format_exception(error))}"
            return Outcome(allowed, kept, complaint=complaint, failure=failure, warning=warning)
        if guards:
            answer = with_guards(np, answer, take(guards, allowed))
        info, rows = None, len(answer.value)
        if info_of(first) is not None:
            places = range(rows) if self.vectorized else [None]
            info = [info_of(first, row, rows, self.call.layout) for row in places]
        return Outcome(allowed, kept, answer, complaint, _is_bare(first), info=info)

    def _answer(self, allowed: np.ndarray) -> tuple[Outputs, str | None, Any]:
        returned: list[Any] = []
        answer = self._in_rows(self.call(*self._inputs(allowed), returned=returned))
        first, complaint = returned[0], None
        if first is None:
            complaint = "The objective must give real numbers, not None; is a `return` missing?"
        elif any(part is None for part in returned):
            complaint = "A constraint function returned None; is a `return` missing?"
        return answer, complaint, first

    def _inputs(self, allowed: np.ndarray) -> tuple[Any, Any, tuple[int, ...], Any]:
        if not self.vectorized:
            return np, self.point, (), self.leaves
        point = self.point if allowed.all() else jax.tree.map(lambda x: x[allowed], self.point)
        return np, point, (int(allowed.sum()),), ()

    def _in_rows(self, parts: Any) -> Any:
        return parts if self.vectorized else type(parts)(*(part[None] for part in parts))


def run_all(
    jobs: Iterable[tuple[int, Job]],
    executor: Executor | None,
    finished: Callable[[int, Outcome], None],
) -> None:
    """Run numbered jobs, and report each as it returns, even if another then ends the run."""
    if executor is None:
        for number, job in jobs:
            finished(number, job())
        return
    futures: dict[Future[Outcome], int] = {}
    try:
        for number, job in jobs:
            futures[executor.submit(job)] = number
        for future in as_completed(list(futures)):
            outcome = future.result()
            finished(futures.pop(future), outcome)
    except BrokenExecutor as error:
        error.add_note("A worker died, or could not import the function or its arguments.")
        raise
    finally:
        for future in [future for future in futures if not future.cancel()]:
            if future.done() and future.exception() is None:
                finished(futures[future], future.result())


def _is_bare(returned: Any) -> bool:
    return isinstance(returned, Evaluation) and returned.ineq is None and returned.eq is None


def _spread(rows: np.ndarray, where: np.ndarray) -> np.ndarray:
    whole = np.full((len(where), rows.shape[1]), np.nan)
    whole[where] = rows
    return whole
