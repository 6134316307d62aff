"""Sorting a sweep's problems and algorithms into groups that can share a compiled loop."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.batches import evaluate_points
from gpso_jax.problem.functions import Evaluation, Functions
from gpso_jax.problem.problem import Problem, without_functions
from gpso_jax.problem.pytree import pytree, static, take
from gpso_jax.run.plan import Plan

_PADDED = 8
"""Numbers of inequalities count as alike if they round up to the same multiple of this."""


@pytree
class Problems:
    """Problems of one shape, stacked. Those that differ only in their data share their code.

    Their variables may have other names, and some may have fewer inequalities than `counts`.
    """

    shared: Problem
    """Everything but the functions, with a leading axis over the problems."""
    branches: tuple[Problem, ...]
    """For each distinct set of functions, the problems that use it, stacked."""
    places: Any
    """For each problem, its branch and its place there."""
    start: Any
    counts: tuple[int, int] = static()

    @classmethod
    def of(cls, problems: list[Problem], plans: list[Plan]) -> "Problems":
        """Stack problems that have the same `shape_of`."""
        branches = grouped(range(len(problems)), lambda index: _form(problems[index]))
        places = np.zeros((len(problems), 2), np.int32)
        for branch, members in enumerate(branches):
            places[members] = [(branch, place) for place in range(len(members))]
        return cls(
            shared=stack([_anonymous(problem, len(branches) > 1) for problem in problems]),
            branches=tuple(stack([problems[index] for index in members]) for members in branches),
            places=places,
            start=stack([plan.setup.start for plan in plans]),
            counts=max(plan.counts for plan in plans),
        )

    def __len__(self) -> int:
        return len(self.places)

    def pick(self, index: jax.Array) -> Problem:
        """One problem. Its functions are a switch, which is a branch unless `index` is mapped."""
        branch, place = self.places[index]
        options = [
            take(problems, jnp.minimum(place, len(problems.tolerance) - 1))
            for problems in self.branches
        ]
        if len(options) == 1:
            return options[0]

        def padded(problem: Problem, leaves: list[jax.Array]) -> Evaluation:
            answer = evaluate_points(problem, problem.space.point(leaves), len(leaves[0]))
            idle = self.counts[0] - answer.ineq.shape[1]
            return Evaluation(answer.value, jnp.pad(answer.ineq, [(0, 0), (0, idle)]), answer.eq)

        def switch(leaves: list[jax.Array], branch: jax.Array, options: list[Problem]) -> Any:
            return jax.lax.switch(branch, [partial(padded, each, leaves) for each in options])

        functions = Functions.of(switch, None, None, None, (branch, options))
        sizes = [problem.batch_size for problem in options if problem.batch_size]
        return take(self.shared, index).changed(
            functions=functions, vectorized=True, batch_size=min(sizes, default=None)
        )


def shape_of(problem: Problem, plan: Plan) -> Hashable:
    """What problems must have in common to share a loop."""
    functions = id(problem) if problem.host else _form(problem) if problem.stochastic else None
    # A plain algorithm sees only the summed violation, to which an idle inequality adds nothing.
    pads = plan.setup.solver.plain and functions is None and not problem.guarded
    counts = (-(-plan.counts[0] // _PADDED), plan.counts[1]) if pads else plan.counts
    return _form((_anonymous(problem, functions is None), plan.setup.start)), counts, functions


def _anonymous(problem: Problem, on: bool) -> Problem:
    """The problem without its functions and, if `on`, with a list of nameless variables."""
    space, problem = problem.space, without_functions(problem)
    if not on:
        return problem
    slots = tuple(slot._replace(name="") for slot in space.slots)
    listed = jax.tree.structure([0] * len(slots))
    return problem.changed(space=replace(space, slots=slots, structure=listed, order=None))


def stacks_of(solvers: list[Any]) -> list[list[list[int]]]:
    """The indices of the solvers, as stacks of families.

    A family differs only in the values of its hyperparameters, which become one more mapped axis.
    Plain algorithms whose families are equally large form a stack and share a loop.
    """
    families = grouped(range(len(solvers)), lambda index: _form(solvers[index]))
    return grouped(families, lambda f: len(f) if solvers[f[0]].plain else ("alone", f[0]))


def grouped(items: Iterable[Any], key: Callable[[Any], Hashable]) -> list[list[Any]]:
    """Items with equal keys together, in order of first appearance."""
    groups: dict[Hashable, list[Any]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def stack(trees: list[Any]) -> Any:
    """Equal pytrees as one, with a new leading axis."""

    def join(*leaves: Any) -> Any:
        on_device = any(isinstance(leaf, jax.Array) for leaf in leaves)  # Or traced.
        return jnp.stack(leaves) if on_device else np.array(leaves)

    return jax.tree.map(join, *trees)


def _form(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    # Plain numbers may mix, as in a grid over 1 and 1.5, but arrays keep their types.
    return structure, tuple(
        (np.shape(x), getattr(x, "dtype", None) if np.ndim(x) else None) for x in leaves
    )
