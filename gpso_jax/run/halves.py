"""The two halves of the step, for a host function between them.

A call of a compiled program costs microseconds for each array, and a run has about a hundred. So on
a CPU a small run passes as one array for each type.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.backend.compiling import Option, jitted
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Searcher
from gpso_jax.engine.step import told, waiting
from gpso_jax.problem.outputs import Outputs
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import pytree, static

_MOST_PACKED = 50_000
"""Numbers in a run. Beyond that, copying them costs more than it saves."""


class Halves:
    """`waiting` and `told`, for one run."""

    def __init__(self, options: tuple[Option, ...], packs: bool = True) -> None:
        self.options, self.packs = options, packs and jax.default_backend() == "cpu"
        self._next: tuple[Any, Any, Any] = None, None, None
        """A state and an audit, and the vectors that they wait for."""
        self._fixed: tuple[Any, Any, Any] = None, None, None
        """A searcher, and the leaves and structure of it and the problem."""
        self._state: Any = None

    def waiting(self, problem: Problem, searcher: Searcher, run: Run) -> Any:
        """The vectors to evaluate next."""
        state, audit, vectors = self._next
        is_known = state is run.state and audit is run.audit
        return vectors if is_known else waiting(problem, searcher, run)

    def told(
        self, problem: Problem, searcher: Searcher, run: Run, vectors: Any, answer: Outputs
    ) -> Run:
        """The run once they have their answer."""
        if self.packs and run.state is not self._next[0]:
            leaves = jax.tree.leaves(run)
            plain = all(isinstance(leaf.dtype, np.dtype) for leaf in leaves)  # No keys.
            self.packs = plain and sum(leaf.size for leaf in leaves) <= _MOST_PACKED
        if not self.packs:
            return jitted(told, *self.options)(problem, searcher, run, vectors, answer)
        if self._fixed[0] is not searcher:
            leaves, structure = jax.tree.flatten((problem, searcher))
            self._fixed = searcher, jax.device_put(leaves), structure
        if run.state is not self._next[0]:
            self._state = _Packed.of(np, run.state)
        rest = _Packed.of(np, (replace(run, state=None), vectors, answer))
        # In one program XLA would compute the next points twice, and might round them differently.
        learn, propose = (jitted(f, *self.options, static_argnums=1) for f in (_told, _waiting))
        self._state, rest = learn(*self._fixed[1:], self._state, rest)
        vectors = propose(*self._fixed[1:], self._state, rest)
        run = replace(rest.opened(np), state=self._state.opened(np))
        self._next = run.state, run.audit, np.asarray(vectors)
        return run


@pytree
class _Packed:
    arrays: dict[str, Any]
    structure: Any = static()
    leaves: tuple[tuple[Any, tuple[int, ...]], ...] = static()
    """The type and shape of each."""

    @classmethod
    def of(cls, xp: Any, tree: Any) -> "_Packed":
        leaves, structure = jax.tree.flatten(tree)
        groups: dict[Any, list[Any]] = {}
        for leaf in leaves:
            groups.setdefault(leaf.dtype, []).append(leaf)
        arrays = {dtype.char: xp.concatenate(group, None) for dtype, group in groups.items()}
        return cls(arrays, structure, tuple((leaf.dtype, leaf.shape) for leaf in leaves))

    def opened(self, xp: Any) -> Any:
        arrays = {name: xp.asarray(array) for name, array in self.arrays.items()}
        leaves = [arrays[name][span].reshape(shape) for name, span, shape in _places(self.leaves)]
        return self.structure.unflatten(leaves)


@cache
def _places(leaves: tuple[Any, ...]) -> list[tuple[str, slice, tuple[int, ...]]]:
    places, ends = [], dict[str, int]()
    for dtype, shape in leaves:
        start = ends.get(dtype.char, 0)
        ends[dtype.char] = start + math.prod(shape)
        places.append((dtype.char, slice(start, ends[dtype.char]), shape))
    return places


def _told(leaves: list[Any], form: Any, state: _Packed, rest: _Packed) -> tuple[_Packed, _Packed]:
    run, vectors, answer = rest.opened(jnp)
    run = told(*form.unflatten(leaves), replace(run, state=state.opened(jnp)), vectors, answer)
    return _Packed.of(jnp, run.state), _Packed.of(jnp, replace(run, state=None))


def _waiting(leaves: list[Any], form: Any, state: _Packed, rest: _Packed) -> jax.Array:
    return waiting(*form.unflatten(leaves), replace(rest.opened(jnp), state=state.opened(jnp)))
