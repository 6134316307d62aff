"""Any algorithm of evosax as one of ours. Only the caller imports evosax."""

import dataclasses
import functools
import inspect
import warnings
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from gpso_jax.algorithms.base import Algorithm, rows
from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.sampling import BEND, folded, latest, unfolded
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.backend.compiling import UNOPTIMISED, options_of
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.pytree import Opaque, where

_SPAN = 4.0
"""The box runs from −2 to 2 for evosax, whose default deviation of 1 is then a quarter of it."""
_OURS = {"population_size": "population=", "solution": "the problem's space"}


def from_evosax(cls: type, **params: Any) -> Algorithm:
    """An evosax algorithm for `solve` and `sweep`, with bounds, integers and constraints.

    It works in coordinates that run from −2 to 2 across the box. One with a mean starts at `x0`, or
    else at the best of the starting points. One with a population starts at all of them.

    Args:
        cls: A class from `evosax.algorithms`.
        params: Arguments of its constructor, and fields of its `Params`. They become the fields of
            the result, so `grid` can vary them.
    """
    if not (isinstance(cls, type) and hasattr(cls, "ask") and hasattr(cls, "default_params")):
        raise TypeError(f"from_evosax takes a class such as evosax.algorithms.SNES, not {cls!r}.")
    for name in params.keys() & _OURS:
        raise ValueError(f"from_evosax takes no {name}, which comes from {_OURS[name]}.")
    return _adapter(cls, tuple(sorted(params)))(**params)


@functools.cache
def _adapter(cls: type, names: tuple[str, ...]) -> type:
    """A subclass with these fields. Those that go to the constructor may set shapes."""
    built_with = inspect.signature(cls).parameters
    fields = {name: dataclasses.field(metadata={"static": name in built_with}) for name in names}
    body = {"__annotations__": dict.fromkeys(names, Any), "__module__": __name__, "source": cls}
    return type(cls.__name__, (Adapter,), body | fields)


class Memory(NamedTuple):
    """What the adapter remembers."""

    state: Any
    asked: jax.Array
    """The current positions as evosax gave them, before they were folded into the box."""
    ceiling: jax.Array
    """The worst finite cost of the starting points; −∞ until there is one."""
    gap: jax.Array
    """The size of those costs."""


class Adapter(Algorithm):
    """Tells evosax the latest scores, and asks it for the next positions."""

    source: ClassVar[type]
    _centred: ClassVar = True

    @property
    def _group_size(self) -> int:
        return 2 * getattr(self, "num_populations", 1)  # Many strategies draw mirrored pairs.

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(from_evosax, self.source, **self._given()), ()

    def init(self, swarm: Swarm) -> Memory:
        strategy, params = self._strategy(swarm)
        if _breaks_down(strategy, swarm.position.shape):
            warnings.warn(
                f"With its default parameters, {self.label} gives points that are not finite for a "
                f"population of {len(swarm.position)} in {len(swarm.leader)} dimensions. Random "
                "points take their place. Choose another population or algorithm.",
                stacklevel=callers_level(),
            )
        asked = jnp.zeros_like(swarm.position)

        def begin() -> Any:
            key, fitness = jax.random.key(0), asked[:, 0]
            state = _start(strategy, params, key, asked, fitness)
            # A number that starts as an int may become a float.
            points, state = strategy.ask(key, state, params)
            return strategy.tell(key, points, fitness, state, params)[0]

        state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(begin))
        return Memory(state, asked, jnp.full((), -jnp.inf, float), jnp.ones(()))

    def move(self, swarm: Swarm, memory: Memory, draw: Draws) -> tuple[jax.Array, Memory]:
        strategy, params = self._strategy(swarm)
        low, high = swarm.low[None], swarm.high[None]
        bend = jnp.where(swarm.integer, 0, BEND)[None]
        middle, unit = low / 2 + high / 2, (high - low) / _SPAN

        starting = memory.ceiling == -jnp.inf
        memory = where(starting, _scaled(memory, latest(swarm).cost), memory)
        fitness = _fitness(swarm, memory)
        starts = (unfolded(swarm.position, low, high, bend) - middle) / jnp.where(unit > 0, unit, 1)
        told = strategy.tell(draw.key(), memory.asked, fitness, memory.state, params)[0]
        is_leader = (swarm.position == swarm.leader[None]).all(1)
        fresh = _start(strategy, params, draw.key(), starts, fitness, is_leader)
        fresh = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), fresh, told)
        asked, state = strategy.ask(draw.key(), where(starting, fresh, told), params)

        # Until some point has a value, and if the algorithm breaks down, search at random.
        usable = (memory.ceiling > -jnp.inf) & jnp.isfinite(asked)
        points = jnp.where(usable, asked, _SPAN * (draw.uniform() - 0.5))
        positions = folded(middle + unit * points, low, high, bend)
        return positions, memory._replace(state=state, asked=asked)

    def _given(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {field.name: getattr(self, field.name) for field in fields}

    def _strategy(self, swarm: Swarm) -> tuple[Any, Any]:
        """evosax's object for a swarm of this shape, and its `Params`."""
        given, built_with = self._given(), inspect.signature(self.source).parameters
        options = tuple((name, Opaque(given.pop(name))) for name in built_with if name in given)
        strategy, params = _built(self.source, swarm.position.shape, swarm.position.dtype, options)
        known = [field.name for field in dataclasses.fields(params)]
        for name in given.keys() - known:
            known += [name for name in built_with if name not in _OURS]
            raise ValueError(f"{self.label} has no parameter {name!r}, only {known}.")
        return strategy, params.replace(**given)


@functools.lru_cache(64)
def _built(cls: type, shape: tuple[int, int], dtype: Any, options: Any) -> tuple[Any, Any]:
    arguments = {name: opaque.value for name, opaque in options}
    population, rest = divmod(shape[0], arguments.get("num_populations", 1))
    if rest:
        raise ValueError(f"population must be a multiple of num_populations, not {shape[0]}.")
    try:
        with jax.ensure_compile_time_eval():
            solution = jnp.zeros(shape[1], dtype)
            strategy = cls(population_size=population, solution=solution, **arguments)
            return strategy, strategy.default_params
    except AssertionError as error:
        raise ValueError(
            f"{cls.__name__} refuses a population of {shape[0]} in {shape[1]} dimensions: {error}"
        ) from error


@functools.lru_cache(64)
def _breaks_down(strategy: Any, shape: tuple[int, int]) -> bool:
    """Whether a strategy's points stop being finite after one step on a sphere."""

    with jax.ensure_compile_time_eval():
        params = strategy.default_params

    def is_finite() -> jax.Array:
        key = jax.random.key(0)
        points = jax.random.normal(key, shape)
        state = _start(strategy, params, key, points, (points**2).sum(1))
        points, state = strategy.ask(key, state, params)
        state = strategy.tell(key, points, (points**2).sum(1), state, params)[0]
        return jnp.isfinite(strategy.ask(key, state, params)[0]).all()

    # A compiled step cannot warn, so this is tried beforehand.
    compiled = jax.jit(is_finite).lower().compile(options_of(UNOPTIMISED))
    with jax.ensure_compile_time_eval():
        return not compiled()


def _start(
    strategy: Any,
    params: Any,
    key: jax.Array,
    points: jax.Array,
    fitness: Any,
    is_leader: Any = False,
) -> Any:
    """evosax's first state, from evaluated points. A mean starts at the leader."""
    if hasattr(strategy, "get_population"):
        return strategy.init(key, points, fitness, params)
    fitness = jnp.where(is_leader, -jnp.inf, fitness)
    if hasattr(strategy, "num_populations"):
        best = jnp.argsort(fitness)[: strategy.num_populations]
        return strategy.init(key, rows(points, best), params)
    return strategy.init(key, points[fitness.argmin()], params)


def _scaled(memory: Memory, cost: jax.Array) -> Memory:
    gap = jnp.where(cost < jnp.inf, abs(cost), 0).max()
    return memory._replace(ceiling=_worst(cost), gap=jnp.where(gap > 0, gap, 1))


def _worst(cost: jax.Array) -> jax.Array:
    return jnp.where(cost < jnp.inf, cost, -jnp.inf).max()


def _fitness(swarm: Swarm, memory: Memory) -> jax.Array:
    """One finite number for each position, in the order of our ranking.

    Many algorithms compare it with that of earlier steps, so its scale is fixed at the start, and
    the shrinking allowance ε does not apply.
    """
    assert swarm.latest is not None
    cost, excess, ceiling, gap = swarm.latest.cost, swarm.latest.excess, memory.ceiling, memory.gap
    if excess is None:
        return jnp.where(cost < jnp.inf, cost, jnp.maximum(_worst(cost), ceiling) + gap)
    # Above the ceiling, one gap holds the dearer feasible points and the next the infeasible.
    dear = 1 - gap / (cost - ceiling + gap)
    infeasible = 1.5 + jnp.arctan(jnp.log(excess) / 10) / jnp.pi
    above = ceiling + gap * jnp.where(excess > 0, infeasible, dear)
    return jnp.where((excess > 0) | (cost > ceiling), above, cost)
