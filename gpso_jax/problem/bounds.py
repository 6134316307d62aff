"""From a user's variables to checked bounds that the working precision can hold."""

import numbers
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.pytree import USE_64_BITS, Opaque, float_type, is_traced
from gpso_jax.problem.variables import Choice, Integer, Real, Variable

REAL, LOG, INTEGER = 0, 1, 2
"""How a coordinate is searched."""

_MOST_DECIMALS = 9
_TWO_ARRAYS = "For an array of lower bounds and one of upper bounds, write Real(lower, upper)."


class Slot(NamedTuple):
    """The static description of one variable."""

    name: str
    shape: tuple[int, ...]
    whole: bool = False
    """Whether the function receives an integer type."""
    labels: tuple[Opaque, ...] | None = None
    """The values of a host function's `Choice`."""
    stepped: bool = False
    """Whether a vector holds a number of steps, and the table is that of `at_steps`."""


class Block(NamedTuple):
    """One variable, flattened."""

    slot: Slot
    lower: Any
    upper: Any
    kinds: np.ndarray
    table: Any = None
    """The values of a traced function's `Choice`."""


def variable_block(name: str, variable: Variable, host: bool) -> Block:
    """Check one variable and flatten it."""
    if isinstance(variable, Choice):
        return _choice_block(name, variable, host)
    if not isinstance(variable, Real | Integer):
        hint = " For a pair of bounds, write Real(low, high)." * isinstance(variable, int | float)
        raise TypeError(
            f"Variable {name} must be a Real, Integer, Binary or Choice, not {variable!r}.{hint}"
        )
    if isinstance(variable, Real) and variable.step is not None:
        return _stepped_block(name, variable)
    whole = isinstance(variable, Integer)
    kind = INTEGER if isinstance(variable, Integer) else LOG if variable.log else REAL
    return _block(name, variable.low, variable.high, variable.shape, kind, whole)


def at_steps(xp: Any, table: Any, steps: Any) -> Any:
    """The values of a `Real` with a step. The table's rows are low, step, a scale, and high.

    The first two are multiplied by the scale, so that 3 steps of 0.1 are 3 / 10, which is 0.3.
    """
    low, step, scale, high = (xp.broadcast_to(row, steps.shape) for row in table)
    return xp.minimum((low + steps * step) / scale, high)


def epsilon_of(*numbers: Any) -> float:
    """The relative rounding error of the narrowest float type among some numbers and arrays."""
    types = [getattr(leaf, "dtype", np.float64) for leaf in jax.tree.leaves(numbers)]
    floats = [each for each in types if jnp.issubdtype(each, jnp.floating)]
    return max(float(jnp.finfo(each).eps) for each in (np.float64, *floats))


def is_scipy_form(space: Any) -> bool:
    """Whether a space is a SciPy `Bounds` or a sequence of `(low, high)` pairs."""
    if hasattr(space, "lb") and hasattr(space, "ub"):
        return True
    is_table = isinstance(space, list | tuple) or hasattr(space, "__array__")
    return is_table and not any(isinstance(leaf, Variable) for leaf in jax.tree.leaves(space))


def warn_if_ambiguous(space: Any) -> None:
    """With two variables, `(lower, upper)` is also a list of pairs. Say so, unless it is plain."""
    if not (isinstance(space, list | tuple) and len(space) == 2 and is_scipy_form(space)):
        return
    rows = _as_floats("x", space)
    if rows.shape != (2, 2):
        return
    arrays = all(hasattr(row, "__array__") for row in space)
    doubtful = arrays and isinstance(space, tuple)
    if not doubtful and not is_traced(rows):
        # Pairs are written as tuples or as a table, and leave something to search.
        as_pairs = not arrays and (isinstance(space, list) or isinstance(space[0], tuple))
        odd = not as_pairs or (rows[:, 0] >= rows[:, 1]).all()
        doubtful = odd and (rows[0] <= rows[1]).all() and (rows[0] < rows[1]).any()
    if doubtful:
        message = f"These bounds are read as one (low, high) pair per variable. {_TWO_ARRAYS}"
        warnings.warn(message, stacklevel=callers_level())


def vector_block(bounds: Any, integrality: Any) -> Block:
    """Check SciPy's bounds and `integrality`, which describe one flat float vector."""
    if hasattr(bounds, "lb"):
        low, high = np.broadcast_arrays(np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub))
    else:
        pairs = _as_floats("x", bounds)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(
                f"Bounds must be a list of (low, high) pairs, but have shape {pairs.shape}. "
                + _TWO_ARRAYS
            )
        low, high = pairs[:, 0], pairs[:, 1]
    marks = np.asarray(False if integrality is None else integrality)
    if marks.dtype.kind not in "biufO" or not np.isin(marks, (0, 1)).all():
        raise ValueError(
            f"integrality takes 0 or 1 for each variable, not {integrality!r}. SciPy's "
            "semi-continuous (2) and semi-integer (3) variables are not supported: multiply the "
            "variable by a binary one."
        )
    integer = marks.astype(bool)
    if integer.shape not in ((), (1,), low.shape):
        raise ValueError(f"integrality has shape {integer.shape}, but x has shape {low.shape}.")
    return _block("x", low, high, (), np.where(integer, INTEGER, REAL), whole=False)


def _as_floats(name: str, bound: Any) -> Any:
    try:
        return jnp.asarray(bound, float) if is_traced(bound) else np.asarray(bound, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"The bounds of {name} are not an array of numbers: {error}") from None


def _as_decimals(name: str, number: Any) -> Any:
    """`_as_floats`, with a float32 as the decimal that it prints as: 0.1, not 0.10000000149."""
    floats = _as_floats(name, number)
    if is_traced(floats) or epsilon_of(number) != np.finfo(np.float32).eps:
        return floats
    is_narrow = floats.astype(np.float32) == floats
    return np.where(is_narrow, floats.astype(np.float32).astype(str).astype(np.float64), floats)


def _block(name: str, low: Any, high: Any, shape: Any, kind: Any, whole: bool) -> Block:
    low, high = _as_floats(name, low), _as_floats(name, high)
    try:
        shape = np.broadcast_shapes(low.shape, high.shape, shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"The bounds of {name} have shapes {low.shape} and {high.shape}, "
            f"which do not fit each other and shape={shape!r}."
        ) from None
    kinds = np.broadcast_to(kind, shape).astype(np.uint8).ravel()
    slot = Slot(name, shape, whole)
    if is_traced((low, high)):
        low, high = (jnp.broadcast_to(bound, shape).ravel() for bound in (low, high))
        low = jnp.where(kinds == INTEGER, jnp.ceil(low), low)
        high = jnp.where(kinds == INTEGER, jnp.floor(high), high)
        # Traced bounds cannot raise. NaN makes the run end without success instead.
        sound = (low <= high) & jnp.isfinite(high - low) & ((kinds != LOG) | (low > 0))
        return Block(slot, jnp.where(sound, low, jnp.nan), jnp.where(sound, high, jnp.nan), kinds)
    low, high = (np.broadcast_to(bound, shape).ravel() for bound in (low, high))
    return Block(slot, *_checked(slot, low, high, kinds), kinds)


def _checked(
    slot: Slot, low: np.ndarray, high: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            at = int(bad.argmax())
            index = [int(i) for i in np.unravel_index(at, slot.shape)] or ""
            raise ValueError(f"Variable {slot.name}{index} in [{low[at]}, {high[at]}]: {cause}.")

    dtype = float_type()
    info, integer = np.finfo(dtype), kinds == INTEGER
    advice = f"; {USE_64_BITS}" if dtype == np.float32 else ""
    refuse(np.isnan(low) | np.isnan(high), "a bound is NaN or missing, but both must be finite")
    refuse(np.isinf(low) | np.isinf(high), "bounds must be finite")
    refuse(low > high, "low is above high")
    refuse((kinds == LOG) & (low <= 0), "log=True needs low above 0")
    refuse((kinds == LOG) & (low < info.tiny), f"low is too small for {dtype}{advice}")
    with np.errstate(over="ignore"):
        reach = np.maximum(high - low, np.maximum(abs(low), abs(high)))
    refuse(reach > info.max, f"the width overflows {dtype}{advice}")
    lower, upper = np.where(integer, np.ceil(low), low), np.where(integer, np.floor(high), high)
    refuse(lower > upper, "no integer lies in this range")
    exact = 2.0 ** (info.nmant + 1)
    refuse(
        integer & (np.maximum(abs(lower), abs(upper)) >= exact + (dtype == np.float32)),
        f"{dtype} holds integers exactly only up to {exact:.0f}{advice}",
    )
    # Round inward, so that no point lies outside the bounds as the user wrote them.
    near_low, near_high = lower.astype(dtype), upper.astype(dtype)
    inner_low = np.where(near_low < lower, np.nextafter(near_low, info.max), near_low)
    inner_high = np.where(near_high > upper, np.nextafter(near_high, -info.max), near_high)
    empty = inner_low > inner_high
    refuse(empty & (low < high), f"no {dtype} number lies in this range{advice}")
    return np.where(empty, near_low, inner_low), np.where(empty, near_low, inner_high)


def _stepped_block(name: str, variable: Real) -> Block:
    written = variable.low, variable.high, variable.step
    given = [_as_decimals(name, part) for part in written]
    xp: Any = jnp if is_traced(given) else np
    if variable.log:
        raise ValueError(f"Variable {name}: step and log=True exclude each other. Use a Choice.")
    if xp is np and not (np.isfinite(given[2]) & (given[2] > 0)).all():
        raise ValueError(f"Variable {name}: step must be a number above 0, not {variable.step!r}.")
    shape = _block(name, given[0] + 0 * given[2], given[1], variable.shape, REAL, False).slot.shape
    low, high, step = (xp.broadcast_to(part, shape) for part in given)
    # A `high` that misses a multiple only by rounding is included.
    rounding = xp.minimum(4 * epsilon_of(low, written) * (abs(low) + abs(high)), step / 2)
    block = _block(name, 0, xp.floor((high - low + rounding) / step), shape, INTEGER, False)
    rows = [low, step, xp.ones(shape), high]
    for scale in 10.0 ** np.arange(_MOST_DECIMALS + 1) if xp is np else ():
        whole = np.round(np.multiply([low, step], scale))
        if (whole / scale == [low, step]).all():
            rows = [*whole, np.full(shape, scale), high]
            break
    table = xp.stack(rows).astype(float_type())
    return block._replace(slot=block.slot._replace(stepped=True), table=table)


def _choice_block(name: str, choice: Choice, host: bool) -> Block:
    values = list(choice.values)
    if not values:
        raise ValueError(f"Variable {name}: Choice needs at least one value.")
    numeric = all(
        isinstance(value, numbers.Real | np.bool_)
        or (isinstance(value, jax.Array) and value.shape == ())
        for value in values
    )
    if numeric and not is_traced(values):
        values.sort()
    block = _block(name, 0, len(values) - 1, (), INTEGER, whole=True)
    if host:
        block = block._replace(slot=block.slot._replace(labels=tuple(map(Opaque, values))))
        fits = numeric and all(abs(value) < 2**31 for value in values)
        return block._replace(table=np.asarray(values)) if fits else block
    if not numeric:
        raise TypeError(
            f"Variable {name}: a Choice of anything but numbers needs host=True, "
            "because JAX cannot trace labels."
        )
    if is_traced(values):
        return block._replace(table=jnp.asarray(values))
    given = np.asarray(values)
    with np.errstate(over="ignore"):
        table = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
    if not np.isfinite(given).all():
        raise ValueError(f"Variable {name}: the values of a Choice must be finite.")
    if not (np.isfinite(table).all() if table.dtype.kind == "f" else (table == given).all()):
        raise ValueError(f"Variable {name}: {table.dtype} cannot hold its values; {USE_64_BITS}.")
    return block._replace(table=table)
