"""The state of a loop of the user's own, and the precision that it is worked on in."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.backend.compiling import inside_jit
from gpso_jax.engine.run import Run
from gpso_jax.engine.searcher import Searcher
from gpso_jax.host.points import seeds_of
from gpso_jax.problem.precision import working_in
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import USE_64_BITS, float_type, is_traced, pytree
from gpso_jax.run.options import Options
from gpso_jax.run.reporting import report
from gpso_jax.run.result import Result, Status
from gpso_jax.run.setup import Setup
from gpso_jax.search.population import swarm_in


@pytree
class State:
    """A run between two steps. It is a pytree, so it can be the carry of a `lax.scan`."""

    problem: Problem
    setup: Setup
    run: Run
    evaluations: Any
    wide: dict[str, Any] | None = None
    """A host problem's space and tolerance in 64 bits, if JAX itself works in 32.

    The run is then in 64 bits too, as NumPy arrays, which JAX narrows if they enter a trace.
    """

    @property
    def swarm(self) -> Swarm:
        """The population."""
        return swarm_in(self.run.state)

    @property
    def keys(self) -> Any:
        """For a stochastic problem, the key of each point that `ask` gives; if host, its seed."""
        if self.run.audit is None:
            raise ValueError("Only the points of a problem with stochastic=True have keys.")
        words = self.run.audit.keys(jnp.asarray(self.run.steps), self._searcher.size(self.problem))
        if self.problem.host and not is_traced(words):
            return seeds_of(words)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    @property
    def _searcher(self) -> Searcher:
        return self.setup.searcher(self.problem, self.run.counts)

    def result(self) -> Result:
        """The best point so far. Its `history` is empty."""
        xp: Any = jnp if is_traced(self) else np
        problem = _widened(self).problem if _is_wide(self) else self.problem
        fields = {
            "nfev": xp.asarray(self.evaluations)[()],
            "nit": xp.maximum(xp.asarray(self.run.steps) - 1, 0),
            "history": xp.zeros(0, problem.dtype),
            "failures": xp.asarray(self.run.failures)[()],
        }
        given = problem, self.setup, Options(), self.run, Status.RUNNING
        return report(*given, vars(self).get("_trials"), **fields)


def beside_32_bits(state: State, problem: Problem) -> State:
    """A state in 64 bits, for a user who works in 32 and whose `problem` is in those."""
    narrow = problem.changed(name=None, optimum=None, space=replace(problem.space, strict=True))
    wide = {"space": state.problem.space, "tolerance": state.problem.tolerance}
    return closed(state, replace(state, problem=narrow, wide=wide))


@contextmanager
def opened(state: State, values: Any = None) -> Iterator[State]:
    """The state as it is to be worked on, with JAX in its precision."""
    if _is_wide(state) and not (is_traced((state, values)) or inside_jit()):
        with working_in(np.float64, on_cpu=True):
            yield _widened(state)
        return
    if state.wide is not None and state.problem.dtype != float_type() == np.float32:
        raise ValueError(f"Inside jit or scan, 32 bits cannot hold this space: {USE_64_BITS}.")
    yield state


def closed(new: State, old: State) -> State:
    """What came of `opened(old)`, in the form of `old`."""
    if new.wide is not None or old.wide is None:
        return new
    problem = old.problem.changed(known_counts=new.problem.known_counts)
    setup, run, evaluations = jax.device_get((new.setup, new.run, new.evaluations))
    return State(problem, setup, run, evaluations, old.wide)


def _is_wide(state: State) -> bool:
    return state.wide is not None and state.run.best.vector.dtype == np.float64


def _widened(state: State) -> State:
    problem = state.problem.changed(**state.wide or {}, dtype=np.dtype(np.float64))
    return replace(state, problem=problem, wide=None)
