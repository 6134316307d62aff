"""The base class of algorithms."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.algorithms.draws import Draws
from gpso_jax.algorithms.swarm import Swarm
from gpso_jax.problem.pytree import Opaque, is_numeric, is_traced


@dataclass_transform(frozen_default=True)
class Settings:
    """Makes each subclass a frozen dataclass and a pytree.

    Numbers and arrays are leaves, so new values do not recompile. Everything else, such as flags
    and schedules, is static, as is a field with `metadata={"static": True}`.
    """

    label: ClassVar[str]
    """The name in tables and plots."""
    limits: ClassVar[dict[str, tuple[float, float]]] = {}
    """The range that each numeric field must lie in."""
    _leaves: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        declared = {n: v for n, v in vars(cls).items() if isinstance(v, dataclasses.Field)}
        dataclasses.dataclass(frozen=True)(cls)
        # Leave the class as `@dataclass(frozen=True)` expects it, for those who write that too.
        del cls.__setattr__, cls.__delattr__
        for name, field in declared.items():
            setattr(cls, name, field)
        cls.label = vars(cls).get("label", cls.__name__)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __post_init__(self) -> None:
        for name, (low, high) in self.limits.items():
            value = getattr(self, name)
            if value is None and getattr(type(self), name, 0) is None:
                continue
            if is_traced(value) or (callable(value) and name in ("inertia", "mutation_rate")):
                continue
            if not is_numeric(value) or not np.all(
                np.isfinite(value) & (low <= np.asarray(value)) & (np.asarray(value) <= high)
            ):
                raise ValueError(
                    f"{type(self).__name__}: {name} must be a finite number from {low} to {high}, "
                    f"not {value!r}. To try several values, use grid()."
                )

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        # JAX rebuilds trees around placeholders, so a rebuilt one remembers which were leaves.
        leaves = vars(self).get("_leaves") or tuple(
            field.name
            for field in fields
            if not field.metadata.get("static")
            and (is_numeric(value := getattr(self, field.name)) or isinstance(value, Settings))
        )
        rest = tuple(
            (f.name, Opaque(getattr(self, f.name))) for f in fields if f.name not in leaves
        )
        return [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in leaves], (leaves, rest)

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], values: Iterable[Any]) -> "Settings":
        leaves, rest = structure
        settings = object.__new__(cls)
        vars(settings).update(zip(leaves, values, strict=True), _leaves=leaves)
        vars(settings).update((name, opaque.value) for name, opaque in rest)
        return settings

    def options(self) -> dict[str, str]:
        """The fields that are not numbers, as text that is the same in every process."""
        options = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.metadata.get("newer") and value == field.default:
                continue  # A checkpoint from before the field existed must still match.
            if isinstance(value, Settings):
                options[field.name] = f"{value.label}{value.options() or ''}"
            elif callable(value):
                options[field.name] = getattr(value, "__qualname__", type(value).__name__)
            elif isinstance(value, tuple) and hasattr(value, "update"):
                options[field.name] = _optimizer_name(value)
            elif field.metadata.get("static") or not is_numeric(value):
                options[field.name] = repr(value)
        return options


def _optimizer_name(optimizer: Any) -> str:
    """An Optax optimizer has no name, and its `repr` holds addresses. Its states have names."""
    state = jax.eval_shape(optimizer.init, np.zeros(1, np.float32))
    parts = state if type(state) is tuple else (state,)
    return f"optax({', '.join(type(part).__name__ for part in parts)})"


class Algorithm(Settings):
    """A rule that moves a swarm. Subclass it, list hyperparameters as fields, and write `move`.

    Constraints, integers, the box and selection are taken care of.

    >>> class Drift(Algorithm):
    ...     pull: float = 0.5
    ...
    ...     def move(self, swarm, memory, draw):
    ...         gap = swarm.leader - swarm.position
    ...         return swarm.position + gap * (self.pull + draw.normal()), memory
    """

    _centred: ClassVar[bool] = False
    """Whether it draws each generation anew around `_centre`, and reads no personal best."""

    @property
    def _group_size(self) -> int:
        """A population that the user leaves open is a multiple of this."""
        return 1

    def _centre(self, swarm: Swarm, memory: Any) -> jax.Array:
        return swarm.position.mean(0) if self._centred else swarm.leader

    def init(self, swarm: Swarm) -> Any:
        """The memory to start with: any pytree of arrays. The swarm is not evaluated yet."""
        return None

    def move(self, swarm: Swarm, memory: Any, draw: Draws) -> tuple[jax.Array, Any]:
        """The next positions, and the memory for the next move."""
        raise NotImplementedError(f"{type(self).__name__} must define move(swarm, memory, draw).")


def check_move(algorithm: Algorithm, swarm: Swarm, memory: Any, moved: Any) -> None:
    """Refuse an answer of `move` whose form is not that of the positions and memory it got."""
    name = f"{type(algorithm).__name__}.move"
    if not isinstance(moved, tuple) or len(moved) != 2:
        raise TypeError(f"{name} must return a pair: (positions, memory).")
    for what, old, new in (("positions", swarm.position, moved[0]), ("memory", memory, moved[1])):
        forms = {(jax.tree.structure(t), *map(jnp.shape, jax.tree.leaves(t))) for t in (old, new)}
        if len(forms) > 1:
            expected, got = jax.tree.map(jnp.shape, (old, new))
            raise ValueError(f"{name} must return {what} of shape {expected}, not {got}.")


S = TypeVar("S", bound=Settings)


def grid(algorithm: S, **values: Iterable[Any]) -> dict[str, S]:
    """Every combination of hyperparameter values, labelled, for `sweep`, which compiles them once.

    >>> from gpso_jax import GPSO
    >>> list(grid(GPSO(), c1=[1, 2], c2=[1.5]))
    ['GPSO(c1=1, c2=1.5)', 'GPSO(c1=2, c2=1.5)']
    """
    fields = [field.name for field in dataclasses.fields(algorithm)]  # type: ignore[arg-type]
    axes = {}
    for name, options in values.items():
        if name not in fields:
            raise ValueError(f"{algorithm.label} has no hyperparameter {name!r}, only {fields}.")
        axes[name] = list(options) if isinstance(options, Iterable) else []
        if not axes[name]:
            raise ValueError(f"grid: {name} needs a list of values, not {options!r}.")
    algorithms: dict[str, S] = {}
    for combination in itertools.product(*axes.values()):
        changes = dict(zip(axes, combination, strict=True))
        text = ", ".join(f"{name}={_short(value)}" for name, value in changes.items())
        label = unique(f"{algorithm.label}({text})", algorithms)
        algorithms[label] = dataclasses.replace(algorithm, **changes)  # type: ignore[type-var]
    return algorithms


def unique(label: str, taken: Any) -> str:
    """`label`, numbered if it is among those taken."""
    numbered = (f"{label} #{number}" for number in itertools.count(2))
    return next(name for name in itertools.chain([label], numbered) if name not in taken)


def _short(value: Any) -> str:
    if is_numeric(value) and not np.ndim(value):
        return f"{value:g}"
    return str(getattr(value, "label", None) or getattr(value, "__name__", value))


NON_NEGATIVE, PROBABILITY, ANY = (0.0, math.inf), (0.0, 1.0), (-math.inf, math.inf)


def scheduled(setting: Any, swarm: Swarm) -> Any:
    """A hyperparameter's value now. An Optax schedule gets the number of moves made so far."""
    return jnp.asarray(setting(swarm.iteration - 1), float) if callable(setting) else setting


def limited(velocity: jax.Array, fraction: Any, swarm: Swarm) -> jax.Array:
    """`velocity` clipped to a fraction of each coordinate's range; None sets no limit."""
    if fraction is None:
        return velocity
    limit = (fraction * (swarm.high - swarm.low))[None]
    return clipped(velocity, -limit, limit)


def clipped(x: jax.Array, low: Any, high: Any) -> jax.Array:
    """`x` within its bounds, with NaN at `low`. Cheaper than `jnp.clip`, which must keep NaN."""
    x = jnp.where(x > low, x, low)
    return jnp.where(x < high, x, high)


def rows(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]`, for indices that are known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
