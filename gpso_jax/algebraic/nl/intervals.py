"""Interval arithmetic: the range of a node from its operands, and of the operands from the node.

Every rule errs on the wide side, and an operator without a rule tells nothing.
"""

import math
from collections.abc import Callable
from itertools import accumulate

from gpso_jax.algebraic.nl.model import Node
from gpso_jax.algebraic.nl.operators import LOGICAL

Interval = tuple[float, float]
ANY: Interval = (-math.inf, math.inf)
POSITIVE: Interval = (0.0, math.inf)

_EPSILON = 2.0**-52
_NOISE = 1e-10
"""The largest rounding error within which a sum counts as exactly zero."""


def _exp(x: float) -> float:
    return math.exp(x) if x < 709 else math.inf


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


def _pow(x: float, exponent: float) -> float:
    try:
        return max(x, 0.0) ** exponent
    except (OverflowError, ZeroDivisionError):
        return math.inf


_Function = Callable[[float], float]
_INCREASING: dict[str, tuple[_Function, _Function]] = {
    "exp": (_exp, _log),
    "log": (_log, _exp),
    "log10": (lambda x: _log(x) / math.log(10), lambda y: _pow(10.0, y)),
    "sqrt": (lambda x: _pow(x, 0.5), lambda y: _pow(y, 2.0)),
}
"""Each function and its inverse."""

_RANGES: dict[str, Interval] = {
    **dict.fromkeys(("sin", "cos", "tanh"), (-1.0, 1.0)),
    **dict.fromkeys(("arcsin", "arctan"), (-math.pi / 2, math.pi / 2)),
    **dict.fromkeys(("arccos", "arctan2"), (-math.pi, math.pi)),
    **dict.fromkeys(("less", "arccosh", "cosh"), POSITIVE),
    **dict.fromkeys((*LOGICAL, "logistic"), (0.0, 1.0)),
}
_DOMAINS: dict[str, Interval] = {
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1.0, 1.0)),
    "arccosh": (1.0, math.inf),
}


def forward(node: Node, operands: list[Interval]) -> Interval:
    """An interval that holds the node's value wherever it is defined."""
    name = node.operator
    if node.is_number:
        return node.constant, node.constant
    if name == "sum":
        terms = [_scaled(w, operand) for w, operand in zip(node.weights, operands, strict=True)]
        lows, highs = ([node.constant, *(term[side] for term in terms)] for side in (0, 1))
        return _rounded_sum(lows, -1), _rounded_sum(highs, 1)
    a, b = operands[0], operands[-1]
    if name == "multiply":
        return _product(a, b)
    if name == "divide":
        return _product(a, _reciprocal(b))
    if name == "power" and b[0] == b[1]:
        return _power(a, b[0])
    if name == "power" and a[0] > 0:
        low, high = _product(b, (_log(a[0]), _log(a[1])))
        return _exp(low), _exp(high)
    if name == "signpow" and b[0] == b[1] > 0:
        return _odd_power(a, b[0])
    if name in _INCREASING:
        return _INCREASING[name][0](a[0]), _INCREASING[name][0](a[1])
    if name == "abs":
        return _magnitude(a)
    if name in ("minimum", "maximum"):
        pick = min if name == "minimum" else max
        return pick(a[0], b[0]), pick(a[1], b[1])
    if name in ("floor", "ceil"):
        return a[0] - 1, a[1] + 1
    if name == "if":
        return min(operands[1][0], b[0]), max(operands[1][1], b[1])
    return _RANGES.get(name, ANY)


def backward(node: Node, value: Interval, operands: list[Interval]) -> list[Interval]:
    """Intervals for the leading operands, given that the node is defined and lies in `value`."""
    name = node.operator
    if name == "sum":
        return _summands(node, value, operands)
    a, b = operands[0], operands[-1]
    if name == "multiply":
        return [_factor(value, b), _factor(value, a)]
    if name == "divide":
        return [_product(value, b), _factor(a, value)]
    if name == "power" and b[0] == b[1] and b[0]:
        return [_base(value, b[0], a)]
    if name == "signpow" and b[0] == b[1] > 0:
        return [_odd_power(value, 1 / b[0])]
    if name in _INCREASING:
        return [(_INCREASING[name][1](value[0]), _INCREASING[name][1](value[1]))]
    if name == "abs":
        return [_signed(value, a)]
    if name in ("minimum", "maximum"):
        return [(value[0], math.inf) if name == "minimum" else (-math.inf, value[1])] * 2
    return [_DOMAINS[name]] if name in _DOMAINS else []


def _scaled(weight: float, a: Interval) -> Interval:
    if not weight:
        return 0.0, 0.0
    return (weight * a[0], weight * a[1]) if weight > 0 else (weight * a[1], weight * a[0])


def _outward(total: float, size: float, count: int, direction: int) -> float:
    """Move a sum of `count` terms, whose magnitudes add up to `size`, past its rounding error."""
    error = _EPSILON * count * size
    if not error < math.inf:
        return direction * math.inf
    return 0.0 if abs(total) <= error <= _NOISE else total + direction * error


def _rounded_sum(terms: list[float], direction: int) -> float:
    return _outward(sum(terms), sum(map(abs, terms)), len(terms), direction)


def _all_but_one(terms: list[float], start: float) -> list[float]:
    """For each term, `start` plus the others. Subtracting it from the total would lose digits."""
    before = accumulate(terms[:-1], initial=start)
    after = list(accumulate(reversed(terms[1:]), initial=0.0))
    return [a + b for a, b in zip(before, reversed(after), strict=True)]


def _summands(node: Node, value: Interval, operands: list[Interval]) -> list[Interval]:
    if value == ANY or not operands:
        return []
    negated = [_scaled(-w, operand) for w, operand in zip(node.weights, operands, strict=True)]
    sides = []
    for side, direction in ((0, -1), (1, 1)):
        terms = [term[side] for term in negated]
        totals = _all_but_one(terms, value[side] - node.constant)
        sizes = _all_but_one(list(map(abs, terms)), abs(value[side]) + abs(node.constant))
        pairs = zip(totals, sizes, strict=True)
        sides.append([_outward(total, size, len(terms) + 1, direction) for total, size in pairs])
    return [
        _scaled(1 / weight, (low, high)) if weight else ANY
        for weight, low, high in zip(node.weights, *sides, strict=True)
    ]


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _reciprocal(a: Interval) -> Interval:
    if a[0] < 0 < a[1] or a[0] == a[1] == 0:
        return ANY
    return 1 / a[1] if a[1] else -math.inf, 1 / a[0] if a[0] else math.inf


def _factor(product: Interval, other: Interval) -> Interval:
    if product[0] <= 0 <= product[1] and other[0] <= 0 <= other[1]:
        return ANY
    return _product(product, _reciprocal(other))


def _magnitude(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _signed(magnitude: Interval, a: Interval) -> Interval:
    """The values in `a` that have a given magnitude."""
    low, high = magnitude
    nearly = low * (1 - 1e-9)
    return low if a[0] > -nearly else -high, -low if a[1] < nearly else high


def _odd_power(a: Interval, exponent: float) -> Interval:
    low, high = (math.copysign(_pow(abs(x), exponent), x) for x in a)
    return low, high


def _power(a: Interval, exponent: float) -> Interval:
    if exponent < 0:
        return _reciprocal(_power(a, -exponent))
    if exponent % 2 == 1:
        return _odd_power(a, exponent)
    low, high = _magnitude(a) if exponent % 2 == 0 else a
    return _pow(low, exponent), _pow(high, exponent)


def _base(value: Interval, exponent: float, a: Interval) -> Interval:
    if exponent < 0:
        value, exponent = _reciprocal(value), -exponent
    if exponent % 2 == 1:
        return _odd_power(value, 1 / exponent)
    root = _pow(value[0], 1 / exponent), _pow(value[1], 1 / exponent)
    return _signed(root, a) if exponent % 2 == 0 else root
