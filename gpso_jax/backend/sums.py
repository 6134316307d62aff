"""Sums in a problem's functions, rewritten so that a CPU can use its vector units.

XLA's CPU back end writes the terms of a sum longer than 32 to memory and adds them one by one, and
hands a large batch of very short sums to a library that is slow for them. For a cheap objective,
either is about half of a swarm's step. Folded by plain additions, into 32 partial sums or into one,
the terms are computed and added in one kernel. XLA reorders sums too, so no guarantee is lost.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import jax
from jax.extend.core import Literal, jaxpr_as_fun

from gpso_jax.backend.branching import by_back_end

_WIDTH = 32
_SHORT, _LONG = range(2, 5), range(_WIDTH + 1, 16 * _WIDTH + 1)
"""The lengths to fold. Each fold repeats the terms' code, so longer sums would compile slowly."""
_ARITHMETIC = (
    {"add", "sub", "mul", "div", "neg", "abs", "square", "integer_pow", "round", "reduce_sum"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "min", "max", "select_n"}
    | {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze"}
)
"""Sums of anything else stay as they are: a cosine, for one, is slower inside a folded sum."""


def with_folded_sums(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for a jitted function of pytrees of arrays."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    # JAX does not promise to keep the form of its programs, and this is only a matter of speed.
    with suppress(AttributeError, KeyError, TypeError):
        program = program.map_jaxpr(_rewritten)
    outputs = jaxpr_as_fun(program)(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _rewritten(jaxpr: Any) -> Any:
    equations: list[Any] = []
    dear: set[Any] = set()
    for equation in jaxpr.eqns:
        cheap_inputs = all(isinstance(v, Literal) or v not in dear for v in equation.invars)
        if not (cheap_inputs and _is_arithmetic(equation)):
            dear.update(equation.outvars)
        equations.append(_replacement(equation) if cheap_inputs else equation)
    return jaxpr.replace(eqns=equations)


def _is_arithmetic(equation: Any) -> bool:
    if equation.primitive.name == "jit":
        return all(map(_is_arithmetic, equation.params["jaxpr"].eqns))
    return equation.primitive.name in _ARITHMETIC


def _replacement(equation: Any) -> Any:
    if equation.primitive.name == "jit":
        inner = equation.params["jaxpr"].map_jaxpr(_rewritten)
        return equation.replace(params=equation.params | {"jaxpr": inner})
    if equation.primitive.name == "reduce_sum":
        terms = equation.invars[0].aval
        last_axis = tuple(equation.params["axes"]) == (terms.ndim - 1,)
        if last_axis and terms.dtype.kind == "f" and terms.shape[-1] in (*_SHORT, *_LONG):
            (call,) = jax.make_jaxpr(_sum)(terms).eqns
            return equation.replace(primitive=call.primitive, params=call.params)
    return equation


@jax.jit
def _sum(terms: jax.Array) -> jax.Array:
    return by_back_end(lambda: _folded(terms), lambda: terms.sum(-1))


def _folded(terms: jax.Array) -> jax.Array:
    length = terms.shape[-1]
    width = 1 if length in _SHORT else _WIDTH
    whole = length // width * width
    folds = (terms[..., start : start + width] for start in range(0, whole, width))
    total = reduce(operator.add, folds).sum(-1)
    return total if whole == length else total + terms[..., whole:].sum(-1)
