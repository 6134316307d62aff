"""Evaluating functions that JAX cannot trace."""

from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import jax
import numpy as np

from gpso_jax.drivers.calls import Job, Outcome, seeds_of
from gpso_jax.problem.functions import Evaluation, Functions, ShapeError
from gpso_jax.problem.precision import as_the_user_set
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced

_PROBES = 21
"""The most evaluations to spend on finding the number of constraints."""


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
        self.complaint: str | None = None
        """What a call got wrong that is allowed at some points, but not at all of them."""
        self.answered = False
        """Whether any point has had all its values."""
        self.guess = (0, 0)
        """Stands in for `counts` while no point has had all its values."""

    @property
    def shape(self) -> tuple[int, int]:
        """How many inequalities and equalities an answer has for now."""
        return self.counts or self.guess

    def __call__(self, vectors: Any, keys: Any = None) -> Evaluation:
        problem, vectors = self.problem, np.asarray(vectors)
        size = (problem.batch_size or len(vectors)) if problem.vectorized else 1
        seeds = None if keys is None else seeds_of(keys).tolist()
        if seeds and len(set(seeds)) > 1:  # A call has one seed.
            size = 1
        outcomes: dict[int, Outcome] = {}
        try:
            starts = () if self.interrupted else range(0, len(vectors), size)
            with as_the_user_set():
                parts = {start: vectors[start : start + size] for start in starts}
                self._run(parts, seeds, outcomes)
        except KeyboardInterrupt:
            self.interrupted = True
        return self.joined(outcomes, len(vectors))

    def joined(self, outcomes: dict[int, Outcome], count: int) -> Evaluation:
        """The answer for `count` points, given the outcomes by the index of their first point."""
        for outcome in sorted(outcomes.values(), key=lambda outcome: outcome.bare):
            self._note(outcome)
        if self.counts is None:
            seen = [_counts_of(o.answer) for o in outcomes.values() if o.answer is not None]
            seen += [(outcome.kept.shape[1], 0) for outcome in outcomes.values()]
            self.guess = max([self.guess, *seen], key=sum)
        shapes = [(), *((number,) for number in self.shape)]
        whole = Evaluation(*(np.full((count, *s), np.nan, self.problem.dtype) for s in shapes))
        with np.errstate(over="ignore"):
            for start, (allowed, kept, answer, *_) in outcomes.items():
                place = slice(start, start + len(allowed))
                if 0 < kept.shape[1] <= whole.ineq.shape[1]:
                    whole.ineq[place, -kept.shape[1] :] = kept
                if answer is None:
                    continue
                if _counts_of(answer) == self.shape:
                    for array, part in zip(whole, answer, strict=True):
                        array[place][allowed] = part
                elif sum(self.shape) or not np.isfinite(answer.value).any():
                    whole.value[place][allowed] = answer.value
        return whole

    def check_answered(self) -> None:
        """At the end of a run: None, for one, may be the answer at some points but not at all."""
        if self.complaint and not self.answered:
            raise ShapeError(self.complaint)

    def _run(self, parts: dict[int, np.ndarray], seeds: Any, outcomes: dict[int, Outcome]) -> None:
        call = self.problem.functions.bind(self.problem.space.order)
        jobs = (
            (start, Job(self.problem, call.with_key(seeds[start]) if seeds else call, part))
            for start, part in parts.items()
        )
        if self.executor is None:
            for start, job in jobs:
                outcomes[start] = job()
            return
        futures: dict[int, Future[Outcome]] = {}
        try:
            for start, job in jobs:
                futures[start] = self.executor.submit(job)
            for start, future in futures.items():
                outcomes[start] = future.result()
        except BrokenExecutor as error:
            error.add_note("A worker died, or could not import the function or its arguments.")
            raise
        except KeyboardInterrupt:
            for future in futures.values():
                future.cancel()
            for start, future in futures.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    outcomes[start] = future.result()
            raise
        finally:
            for future in futures.values():
                future.cancel()

    def _note(self, outcome: Outcome) -> None:
        answer, calls = outcome.answer, int(outcome.allowed.sum())
        self.evaluations += calls
        self.complaint = self.complaint or outcome.complaint
        if answer is None:
            self.failures += calls
            return
        counts = _counts_of(answer)
        # One NaN may stand for any number of constraints, and a point without a value needs none.
        if (counts == self.counts and self.answered) or not _has_a_whole_row(answer):
            return
        self.answered = True
        if self.counts is None and (any(counts) or not any(self.guess)):
            self.counts = counts
        elif counts != self.counts and not outcome.bare:
            raise ShapeError(
                "Every point must give as many inequalities and equalities: "
                f"expected {self.shape}, got {counts}. Where there is no value, return NaN."
            )


def _counts_of(answer: Evaluation) -> tuple[int, int]:
    return answer.ineq.shape[-1], answer.eq.shape[-1]


def _has_a_whole_row(answer: Evaluation) -> bool:
    gaps = np.isnan(answer.ineq).any(1) | np.isnan(answer.eq).any(1)
    return bool((np.isfinite(answer.value) & ~gaps).any())


def without_functions(problem: Problem) -> Problem:
    """What the parts of a step that evaluate nothing need, so that problems can share them."""
    return problem.changed(functions=None, vectorized=False, batch_size=None, on_error="raise")


def with_counts(problem: Problem) -> tuple[Problem, int]:
    """A host problem that knows its number of constraints, and the evaluations that this took.

    Inside `jit` the shapes must be known beforehand, so one point is evaluated to find them.
    """
    if not problem.host:
        return problem, 0
    problem = problem.changed(functions=problem.functions.current())
    if problem.known_counts is not None:
        return problem, 0
    if is_traced((problem.functions, problem.space)):
        raise ValueError(
            "A host problem with traced args or bounds must say how many inequalities and "
            "equalities it has: pass constraint_counts=(…, …)."
        )
    space, evaluator = problem.space, HostEvaluator(problem)
    diagonal = np.linspace(0, 1, _PROBES)
    shares = list(diagonal[np.argsort(abs(diagonal - 0.5), kind="stable")])
    if problem.guarded:  # A point that is ruled out costs nothing.
        shares += list(np.random.default_rng(0).random((100 * _PROBES, space.size)))
    with jax.ensure_compile_time_eval():
        for number, share in enumerate(shares):
            position = np.clip(space.low + (space.high - space.low) * share, space.low, space.high)
            keys = np.array([[0, number]]) if problem.stochastic else None
            evaluator(space.decode(position.astype(problem.dtype)[None]), keys)
            if evaluator.interrupted:
                raise KeyboardInterrupt
            if evaluator.counts is not None or evaluator.evaluations == _PROBES:
                break
    return problem.changed(known_counts=evaluator.shape), evaluator.evaluations


def evaluate_by_callback(
    problem: Problem, vectors: jax.Array, keys: Any = None
) -> tuple[Evaluation, jax.Array]:
    """Evaluate a host problem from inside a compiled program.

    Also counts the failures, and the points that were ruled out and so cost no call.
    """

    def evaluate(functions: Functions, vectors: Any, keys: Any) -> tuple[Evaluation, np.ndarray]:
        evaluator = HostEvaluator(problem.changed(functions=jax.device_get(functions)))
        answer = evaluator(vectors, keys)
        if evaluator.interrupted:
            raise KeyboardInterrupt
        return answer, np.array(
            [evaluator.failures, len(vectors) - evaluator.evaluations], np.int32
        )

    shapes = [(), *((count,) for count in problem.known_counts or (0, 0))]
    answer = Evaluation(*(jax.ShapeDtypeStruct((len(vectors), *s), problem.dtype) for s in shapes))
    outputs = (answer, jax.ShapeDtypeStruct((2,), np.int32))
    return jax.pure_callback(
        evaluate, outputs, problem.functions, vectors, keys, vmap_method="sequential"
    )
