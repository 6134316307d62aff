"""Evaluating functions that JAX cannot trace."""

import uuid
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from typing import Any

import jax
import numpy as np

from gpso_jax.problem.functions import Call, Evaluation, Functions, ShapeError
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced
from gpso_jax.problem.space import Space


def host_point(space: Space, vectors: np.ndarray) -> Any:
    """Vectors as a host function receives them: Python numbers, labels and 64-bit arrays."""
    leaves = space.structure.flatten_up_to(space.unflatten(np.array(vectors, np.float64)))
    plain = (
        leaf.item() if slot.labels is None and not leaf.ndim else leaf
        for slot, leaf in zip(space.slots, leaves, strict=True)
    )
    return jax.tree.unflatten(space.structure, plain)


class _Job:
    """One call. A plain object, because Dask looks inside tuples and merges equal tasks."""

    def __init__(self, problem: Problem, call: Call, vectors: np.ndarray) -> None:
        self.call, self.skip, self.identity = call, problem.on_error == "skip", uuid.uuid4()
        self.batch = (len(vectors),) if problem.vectorized else ()
        self.point = host_point(problem.space, vectors if problem.vectorized else vectors[0])
        self.leaves = problem.space.structure.flatten_up_to(self.point)

    def __call__(self) -> Evaluation | None:
        try:
            return self.call(np, self.point, self.batch, self.leaves)
        except Exception as error:
            if self.skip and not isinstance(error, ShapeError):
                return None
            raise


class HostEvaluator:
    """Evaluates batches of vectors in plain Python, and counts the calls.

    After Ctrl-C it calls nothing more and answers NaN, so that the step under way can still keep
    the best of the points that were finished.
    """

    def __init__(self, problem: Problem, executor: Executor | None = None) -> None:
        self.problem, self.executor = problem, executor
        self.counts = problem.known_counts
        """How many inequalities and equalities there are, once a call has shown it."""
        self.evaluations = self.failures = 0
        self.interrupted = False

    def __call__(self, vectors: Any) -> Evaluation:
        problem, vectors = self.problem, np.asarray(vectors)
        size = (problem.batch_size or len(vectors)) if problem.vectorized else 1
        places = [slice(start, start + size) for start in range(0, len(vectors), size)]
        answers = []
        try:
            parts = [] if self.interrupted else [vectors[place] for place in places]
            for index, answer in enumerate(self._answers(parts)):
                self.evaluations += len(parts[index])
                if answer is None:
                    self.failures += len(parts[index])
                else:
                    self._check_counts(answer)
                    answers.append((places[index], answer))
        except KeyboardInterrupt:
            self.interrupted = True
        shapes = [(), *((count,) for count in self.counts or (0, 0))]
        whole = Evaluation(*(np.full((len(vectors), *s), np.nan, problem.dtype) for s in shapes))
        with np.errstate(over="ignore"):
            for place, answer in answers:
                for array, part in zip(whole, answer, strict=True):
                    array[place] = part
        return whole

    def _answers(self, parts: list[np.ndarray]) -> Iterator[Evaluation | None]:
        call = self.problem.functions.bind()
        jobs = (_Job(self.problem, call, part) for part in parts)
        if self.executor is None:
            for job in jobs:
                yield job()
            return
        futures = []
        try:
            for job in jobs:
                futures.append(self.executor.submit(job))
            for future in futures:
                yield future.result()
        except BrokenExecutor as error:
            error.add_note("A worker died, or could not import the function or its arguments.")
            raise
        finally:
            for future in futures:
                future.cancel()

    def _check_counts(self, answer: Evaluation) -> None:
        counts = (answer.ineq.shape[-1], answer.eq.shape[-1])
        if self.counts not in (None, counts):
            raise ShapeError(
                "Every point must give as many inequalities and equalities: "
                f"expected {self.counts}, got {counts}."
            )
        self.counts = counts


def without_functions(problem: Problem) -> Problem:
    """What the parts of a step that evaluate nothing need, so that problems can share them."""
    return problem.changed(functions=None, vectorized=False, batch_size=None, on_error="raise")


def with_counts(problem: Problem) -> tuple[Problem, int]:
    """A host problem that knows its number of constraints, and the evaluations that this took.

    Inside `jit` the shapes must be known beforehand, so one point is evaluated to find them.
    """
    if not problem.host or problem.known_counts is not None:
        return problem, 0
    if is_traced((problem.functions, problem.space)):
        raise ValueError(
            "A host problem with traced args or bounds must say how many inequalities and "
            "equalities it has: pass constraint_counts=(…, …)."
        )
    space, evaluator = problem.space, HostEvaluator(problem)
    shares = np.linspace(0, 1, 21)
    with jax.ensure_compile_time_eval():
        for share in shares[np.argsort(abs(shares - 0.5), kind="stable")]:
            position = np.clip(space.low + (space.high - space.low) * share, space.low, space.high)
            evaluator(space.decode(position.astype(problem.dtype)[None]))
            if evaluator.interrupted:
                raise KeyboardInterrupt
            if evaluator.counts is not None:
                break
    return problem.changed(known_counts=evaluator.counts or (0, 0)), evaluator.evaluations


def evaluate_by_callback(problem: Problem, vectors: jax.Array) -> tuple[Evaluation, jax.Array]:
    """Evaluate a host problem from inside a compiled program; also counts the failures."""

    def evaluate(functions: Functions, vectors: jax.Array) -> tuple[Evaluation, np.int32]:
        evaluator = HostEvaluator(problem.changed(functions=jax.device_get(functions)))
        answer = evaluator(vectors)
        if evaluator.interrupted:
            raise KeyboardInterrupt
        return answer, np.int32(evaluator.failures)

    shapes = [(), *((count,) for count in problem.known_counts or (0, 0))]
    answer = Evaluation(*(jax.ShapeDtypeStruct((len(vectors), *s), problem.dtype) for s in shapes))
    outputs = (answer, jax.ShapeDtypeStruct((), np.int32))
    return jax.pure_callback(
        evaluate, outputs, problem.functions, vectors, vmap_method="sequential"
    )
