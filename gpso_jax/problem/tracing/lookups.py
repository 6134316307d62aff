"""Indices beyond an array's end. Python raises there, and JAX silently takes the last entry."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from gpso_jax.problem.pytree import is_traced
from gpso_jax.problem.space import Space

_SAME = {"convert_element_type", "round", "squeeze", "reshape", "broadcast_in_dim"}


class Lookup(NamedTuple):
    """An array of some length is indexed by coordinates of the point plus an offset."""

    coordinates: tuple[int, ...]
    """Empty if the index is the offset alone."""
    offset: int
    length: int


class _Index(NamedTuple):
    coordinates: np.ndarray
    offset: int


def lookups(program: Any, batch: tuple[int, ...], leaves: int) -> set[Lookup]:
    """The plain lookups of a program whose last inputs are the leaves of a point."""
    inputs: list[Any] = [None] * (len(program.in_avals) - leaves)
    start = 0
    for leaf in program.in_avals[len(inputs) :]:
        shape = leaf.shape[len(batch) :]
        own = start + np.arange(math.prod(shape)).reshape(shape)
        inputs.append(_Index(np.broadcast_to(own, leaf.shape), 0))
        start += own.size
    return set(_walk(program.jaxpr, inputs))


def out_of_range(found: set[Lookup], space: Space) -> Iterator[str]:
    """A sentence for each lookup that can leave its array."""
    if not found or space.model is not None or is_traced(space):
        return
    sizes = [math.prod(slot.shape) for slot in space.slots]
    plain = np.repeat([table is None for table in space.tables], sizes) & space.integer
    for coordinates, offset, length in sorted(found):
        ends = [(c, end[c]) for c in coordinates if plain[c] for end in (space.lower, space.upper)]
        for coordinate, end in ends if coordinates else [(None, 0)]:
            if not -length <= end + offset < length:
                cause = "Indices start at 0."
                if coordinate is not None:
                    cause = f"The bounds of {space.names()[coordinate]} include {int(end)}."
                yield (
                    f"The problem's functions can take entry {int(end) + offset} of an array of "
                    f"length {length}, for which JAX takes the nearest entry. {cause}"
                )
                break


def _walk(jaxpr: Any, inputs: Sequence[_Index | None]) -> Iterator[Lookup]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    signs = set()

    def read(variable: Any) -> _Index | None:
        if not isinstance(variable, Literal):
            return known.get(variable)
        value = np.asarray(variable.val)
        whole = not value.ndim and value.dtype.kind == "i"
        return _Index(np.zeros(0, int), int(value)) if whole else None

    for step in jaxpr.eqns:
        name, operands, result = step.primitive.name, list(map(read, step.invars)), None
        first, last = (operands[0], operands[-1]) if operands else (None, None)
        is_number = last is not None and not last.coordinates.size
        if name in _SAME:
            result = first
        elif name in ("add", "sub") and first and last and is_number:
            result = first._replace(offset=first.offset + last.offset * (-1) ** (name == "sub"))
        elif name == "lt" and last and is_number and not last.offset:
            signs.add(step.outvars[0])
        elif name == "select_n" and not isinstance(step.invars[0], Literal):
            # How JAX counts a negative index from the end.
            result = operands[1] if step.invars[0] in signs else None
        elif name == "slice" and first and first.coordinates.shape == step.invars[0].aval.shape:
            corners = (step.params["start_indices"], step.params["limit_indices"])
            cuts = map(slice, *corners, step.params["strides"] or [1] * len(corners[0]))
            result = first._replace(coordinates=first.coordinates[tuple(cuts)])
        elif name == "jit":
            yield from _walk(step.params["jaxpr"].jaxpr, operands)
        for axis, index in _indices(step, operands):
            if index is not None:
                coordinates = tuple(np.unique(index.coordinates).tolist())
                yield Lookup(coordinates, index.offset, step.invars[0].aval.shape[axis])
        if result is not None:
            known[step.outvars[0]] = result


def _indices(step: Any, operands: list[_Index | None]) -> list[tuple[int, _Index | None]]:
    """The axes from which an equation takes single entries, each with its index."""
    name, parameters = step.primitive.name, step.params
    if name == "dynamic_slice":
        pairs = list(enumerate(operands[1:]))
    elif name == "gather" and parameters["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = parameters["dimension_numbers"].start_index_map
        pairs = [(axes[0], operands[1])] if len(axes) == 1 else []
    else:
        return []
    return [(axis, index) for axis, index in pairs if parameters["slice_sizes"][axis] == 1]
