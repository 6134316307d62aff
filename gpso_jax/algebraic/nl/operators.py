"""The operators of `.nl` expressions: their codes in a file and what they compute."""

from collections.abc import Callable
from functools import reduce
from typing import Any

from gpso_jax.algebraic.nl.decimals import round_to, round_to_digits, truncate_to

COUNTED = -1
"""The arity of an operator whose number of operands is given in the file."""

CODES: dict[int, tuple[str, int]] = {
    0: ("sum", 2),
    1: ("minus", 2),
    2: ("multiply", 2),
    3: ("divide", 2),
    4: ("fmod", 2),
    5: ("power", 2),
    6: ("less", 2),
    11: ("minimum", COUNTED),
    12: ("maximum", COUNTED),
    13: ("floor", 1),
    14: ("ceil", 1),
    15: ("abs", 1),
    16: ("negative", 1),
    20: ("or", 2),
    21: ("and", 2),
    22: ("<", 2),
    23: ("<=", 2),
    24: ("==", 2),
    28: (">=", 2),
    29: (">", 2),
    30: ("!=", 2),
    34: ("not", 1),
    35: ("if", 3),
    37: ("tanh", 1),
    38: ("tan", 1),
    39: ("sqrt", 1),
    40: ("sinh", 1),
    41: ("sin", 1),
    42: ("log10", 1),
    43: ("log", 1),
    44: ("exp", 1),
    45: ("cosh", 1),
    46: ("cos", 1),
    47: ("arctanh", 1),
    48: ("arctan2", 2),
    49: ("arctan", 1),
    50: ("arcsinh", 1),
    51: ("arcsin", 1),
    52: ("arccosh", 1),
    53: ("arccos", 1),
    54: ("sum", COUNTED),
    55: ("div", 2),
    56: ("precision", 2),
    57: ("round", 2),
    58: ("trunc", 2),
    59: ("sum", COUNTED),  # `count`: truth values are 0 and 1.
    70: ("and", COUNTED),
    71: ("or", COUNTED),
    72: ("if", 3),  # `==> else`, between truth values.
    73: ("iff", 2),
    76: ("power", 2),  # With a constant exponent.
    77: ("square", 1),
    78: ("power", 2),  # With a constant base.
    79: ("logistic", 1),
    80: ("signpow", 2),
}
"""The name and arity of each code."""

PIECEWISE_LINEAR = 64

REFUSED = {
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    65: "if between strings",
    66: "exactly",
    67: "not atleast",
    68: "not atmost",
    69: "not exactly",
    74: "alldiff",
    75: "not alldiff",
}

_OWN: dict[str, Callable[..., Any]] = {
    # A pole is undefined, as in AMPL and Pyomo. Infinity would let exp(-1/0) pass for a number.
    "divide": lambda xp, a, b: a / xp.where(b == 0, xp.nan, b),
    "log": lambda xp, a: xp.log(xp.where(a == 0, xp.nan, a)),
    "log10": lambda xp, a: xp.log10(xp.where(a == 0, xp.nan, a)),
    "arctanh": lambda xp, a: xp.arctanh(xp.where(xp.abs(a) == 1, xp.nan, a)),
    "power": lambda xp, a, b: xp.power(xp.where((a == 0) & (b < 0), xp.nan, a), b),
    "signpow": lambda xp, a, b: _signed_power(xp, a, b),
    "logistic": lambda xp, a: _logistic(xp, a),
    "less": lambda xp, a, b: xp.maximum(a - b, 0),
    "or": lambda xp, a, b: (a != 0) | (b != 0),
    "and": lambda xp, a, b: (a != 0) & (b != 0),
    "iff": lambda xp, a, b: (a != 0) == (b != 0),
    "not": lambda xp, a: a == 0,
    "<": lambda xp, a, b: a < b,
    "<=": lambda xp, a, b: a <= b,
    "==": lambda xp, a, b: a == b,
    ">=": lambda xp, a, b: a >= b,
    ">": lambda xp, a, b: a > b,
    "!=": lambda xp, a, b: a != b,
    "if": lambda xp, test, yes, no: xp.where(xp.isnan(test), test, xp.where(test != 0, yes, no)),
    "div": lambda xp, a, b: xp.trunc(apply(xp, "divide", a, b)),
    "round": round_to,
    "trunc": truncate_to,
    "precision": round_to_digits,
}

LOGICAL = frozenset({"or", "and", "iff", "not", "<", "<=", "==", ">=", ">", "!="})
JUMPING = LOGICAL | {"floor", "ceil", "fmod", "div", "round", "trunc", "precision"}
"""Operators that can turn a rounding error in an operand into a jump."""

_FORGETFUL = LOGICAL | {"power", "signpow", "round", "trunc", "precision"}
"""Operators whose formulas can make a number of NaN, as in NaN < 1 and NaN⁰."""

ARITY = {name: 2 if arity == COUNTED else arity for name, arity in CODES.values()}
"""Operands per node. The reader turns a list for `minimum`, `and` and the like into pairs."""


def apply(xp: Any, name: str, *operands: Any) -> Any:
    """Apply an operator with `numpy` or `jax.numpy`. Truth values are 0 and 1.

    The result is NaN if an operand is, unless that is the branch that an `if` does not take.
    """
    value = _OWN[name](xp, *operands) if name in _OWN else getattr(xp, name)(*operands)
    if name in _FORGETFUL:
        undefined = reduce(xp.logical_or, map(xp.isnan, operands))
        return xp.where(undefined, xp.nan, value.astype(operands[0].dtype))
    return value


def _signed_power(xp: Any, base: Any, exponent: Any) -> Any:
    # A sign that is never zero keeps the slope at zero, where the exponent is 1 or less.
    sign = xp.where(base < 0, -1, 1).astype(base.dtype)
    value = sign * apply(xp, "power", sign * base, exponent)
    return xp.where((base == 0) & (exponent == 0), 0, value)


def _logistic(xp: Any, value: Any) -> Any:
    small = xp.exp(xp.where(value < 0, value, -value))  # Neither it nor its slope can overflow.
    return xp.where(value < 0, small, 1) / (1 + small)
