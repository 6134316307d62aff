"""Calls of a function that gives plain numbers, in a row and with little work between them."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpso_jax.problem.functions import Call
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.space import Space
from gpso_jax.run.calls import Outcome, host_point


def suits(problem: Problem, call: Call) -> bool:
    """Whether a point takes one call of `fun` and nothing else."""
    special = problem.vectorized or problem.stochastic or problem.timeout is not None
    return not (special or call.ineq or call.eq or call.ranges)


class Series:
    """It ends at the first call that raises or gives anything but a float."""

    def __init__(self) -> None:
        self.values: list[float] = []
        self.seconds: list[float] = []
        self.odd: tuple[Callable[..., Any], float] | None = None
        """A function that does again what that call did, at no cost, and the call's seconds."""

    def run(self, call: Call, space: Space, vectors: np.ndarray) -> None:
        """Make the calls. What is finished is kept, whatever is raised."""
        fun, args, clock = call.fun, call.args, time.perf_counter
        for point in _points(space, vectors):
            began = clock()
            try:
                value = fun(point, *args)
            except Exception as error:
                self.odd = _raising(error), clock() - began
                return
            if not isinstance(value, float):
                self.odd = lambda *_, value=value: value, clock() - began
                return
            self.seconds.append(clock() - began)
            self.values.append(value)

    def outcome(self) -> Outcome:
        """That of the finished calls."""
        count = len(self.values)
        none = np.zeros((count, 0))
        answer = Outputs(np.array(self.values, np.float64), none, none)
        seconds = self.seconds[0] if count == 1 else self.seconds
        return Outcome(np.ones(count, bool), none, answer, seconds=seconds)


def _raising(error: Exception) -> Callable[..., Any]:
    def fail(*_: Any) -> None:
        raise error

    return fail


def _points(space: Space, vectors: np.ndarray) -> Iterator[Any]:
    if any(slot.labels is not None for slot in space.slots):
        return (host_point(space, vector) for vector in vectors)
    leaves = space.structure.flatten_up_to(space.unflatten(np.array(vectors, np.float64)))
    columns = [leaf.tolist() if leaf.ndim == 1 else np.array(leaf) for leaf in leaves]
    if space.structure.num_nodes == 1:
        return iter(columns[0])
    return map(space.point, zip(*columns, strict=True))
