"""What goes wrong when JAX traces code that was written as plain Python, and what to say."""

import pickle
import random
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np

from gpso_jax.problem.answers import ShapeError
from gpso_jax.problem.arguments import is_too_wide
from gpso_jax.problem.pytree import USE_64_BITS, float_type
from gpso_jax.problem.tracing.programs import constants
from gpso_jax.problem.tracing.readings import Sources

CURE = (
    "Write them with jax.numpy (jnp.sin for math.sin or np.sin, jnp.where for `if`, "
    "x.at[i].set(y) for x[i] = y), or pass host=True to call them as plain Python."
)
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SIGNS = re.compile(r"arrays are immutable|sequences of concrete values|Tracer\b")
"""What is said for the failures to trace that have no class of their own."""
_DISTINCT = 2**16
"""A constant at least this large is not equal to a wrapped integer by chance."""


def is_failure_to_trace(error: BaseException | None) -> bool:
    """Whether an exception, or one that led to it, comes of a value being traced."""
    while error is not None:
        if isinstance(error, _UNTRACEABLE):
            return True
        if isinstance(error, TypeError | AttributeError) and _SIGNS.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


@contextmanager
def advice() -> Iterator[None]:
    """Make an exception from tracing the user's functions name its cure."""
    try:
        yield
    except ShapeError:
        raise
    except OverflowError as error:
        raise OverflowError(f"{error}. {_too_wide()}") from error
    except Exception as error:
        if not is_failure_to_trace(error):
            error.add_note("JAX was tracing the functions. Plain Python needs host=True.")
            raise
        raise TypeError(
            f"JAX cannot trace the problem's functions. {CURE} Numbers in args are traced too, "
            "so bind a size or a count with functools.partial."
        ) from error


def check_dependence(varying: list[bool], sources: Sources) -> Iterator[str]:
    """Notice outputs that ignore the point, if the functions may have caught an error of tracing.

    It is an error if all outputs do, and else gives a sentence to warn with.
    """
    if all(varying) or not sources.catching:
        return
    code = sources.catching[0]
    message = (
        f"An output of the problem's functions does not depend on the point. If {code.co_name} at "
        f"{code.co_filename}, line {code.co_firstlineno}, caught an error, JAX could not trace it. "
        + CURE
    )
    if not any(varying):
        raise TypeError(message)
    yield message


def random_state(sources: Sources) -> Any:
    """Changes whenever NumPy or Python draw a number from a source that the functions can reach."""
    states = [random.getstate(), pickle.dumps(np.random.get_state())]
    with suppress(NotImplementedError):  # The system's source has no state.
        states += map(pickle.dumps, sources.generators)
    return states


def check_integers(program: Any, sources: Sources) -> None:
    """Refuse a program into which JAX took integers that its precision cannot hold."""
    for array in map(np.ravel, filter(is_too_wide, sources.arrays)):
        wrapped = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        signs = wrapped[(wrapped != array) & (abs(wrapped.astype(float)) >= _DISTINCT)]
        for constant in constants(program):
            if constant.dtype.kind not in "iuf" or constant.itemsize < wrapped.itemsize:
                continue
            whole = constant.dtype == wrapped.dtype and np.array_equal(constant.ravel(), wrapped)
            if whole or np.isin(signs.astype(constant.dtype), constant).any():
                example = array[wrapped != array][0]
                raise OverflowError(f"The functions use the integer {example}. {_too_wide()}")


def lost_in_32_bits(data: tuple[Any, ...]) -> Iterator[str]:
    """A sentence for each number or array that JAX would turn into 0 or infinity."""
    if float_type() != np.float32:
        return
    least, most = map(float, (np.finfo(np.float32).tiny, np.finfo(np.float32).max))
    for leaf in data:
        if isinstance(leaf, float):
            size = abs(leaf)
        elif isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 and leaf.size:
            size = max(leaf.max(), -leaf.min())
        else:
            continue
        if 0 < size < least or most < size < np.inf:
            yield f"32 bits cannot hold the number {size:g} in args: rescale it, or {USE_64_BITS}."


def _too_wide() -> str:
    wider = f", or {USE_64_BITS}" if float_type() == np.float32 else ""
    return f"JAX's integers cannot hold it: write it as a float{wider}."
