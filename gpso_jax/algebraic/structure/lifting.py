"""From a model's expressions to its lifted form."""

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.nl.graph import Graph
from gpso_jax.algebraic.nl.model import Model, Node, reachable
from gpso_jax.algebraic.structure.functions import FUNCTIONS
from gpso_jax.algebraic.structure.lifted import (
    MOST_ENTRIES,
    PRODUCT,
    Affine,
    Level,
    Lifted,
    Unsuitable,
)

_DEEPEST = 40
"""Terms within terms. Each level costs a pass in Python."""
_ONE = -1
"""Stands for the column of a form's constant."""

_Form = tuple[tuple[int, float], ...]
"""A linear form, as its columns and their weights."""


class _Term(NamedTuple):
    depth: int
    kind: str
    first: _Form
    second: _Form
    exponent: float


def lift(model: Model, graph: Graph, low: np.ndarray, high: np.ndarray) -> Lifted:
    """The lifted form of a model within bounds. Raises `Unsuitable` if there is none."""
    lifting, roots = _Lifting(graph.size), [graph.objective, *graph.rows]
    forms: dict[int, _Form] = {}
    for index in sorted(reachable(graph.nodes, roots)):
        node = graph.nodes[index]
        operands = [forms[operand] for operand in node.operands]
        forms[index] = ((index, 1.0),) if index < graph.size else lifting.form(node, operands)
    rows = [forms[root] for root in roots]
    rows[0] = lifting.total((-1 if model.maximize else 1, rows[0]))

    terms = sorted(lifting.terms, key=lambda term: (term.depth, term.kind))
    place = np.arange(graph.size + len(terms))
    place[[lifting.terms[term] for term in terms]] = place[graph.size :].copy()
    levels = []
    for _, span in _runs([term.depth for term in terms]):
        kinds = _runs([term.kind for term in terms[span]])
        levels.append(Level(span, _arguments(terms[span], place), kinds))
    names = np.array([term.kind for term in terms], str)
    return Lifted(
        rows=_affine(rows, place),
        row_low=np.concatenate([[-np.inf], model.row_low]),
        row_high=np.concatenate([[np.inf], model.row_high]),
        low=low,
        high=high,
        integer=model.integer,
        arguments=_arguments(terms, place),
        exponents=np.array([term.exponent for term in terms]),
        kinds={str(kind): np.flatnonzero(names == kind) for kind in np.unique(names)},
        levels=levels,
    )


class _Lifting:
    """Writes every operator with sums, products and the few `FUNCTIONS`."""

    def __init__(self, size: int) -> None:
        self.terms: dict[_Term, int] = {}
        self.depths, self.entries = [0] * size, 0

    def form(self, node: Node, operands: list[_Form]) -> _Form:
        name, term, total = node.operator, self.term, self.total
        if name == "sum":
            return total(*zip(node.weights, operands, strict=True), plus=node.constant)
        a, b = operands[0], operands[-1]
        match name:
            case "multiply":
                return self.product(a, b)
            case "divide":
                return self.product(a, term("power", b, exponent=-1.0))
            case "sqrt":
                return term("root", a, exponent=0.5)
            case "power" | "signpow" if (exponent := _number(b)) is not None:
                kind = "root" if name == "power" and exponent % 1 else name
                return term(kind, a, exponent=exponent)
            case "power" if (base := _number(a)) is not None and base > 0:
                return term("exp", total((math.log(base), b)))
            case "power" if _number(a) is None:
                return term("exp", self.product(b, term("log", a)))
            case "log10":
                return total((1 / math.log(10), term("log", a)))
            case "cos":
                return term("sin", total((1, a), plus=math.pi / 2))
            case "tan":
                cosine = self.form(Node("cos"), operands)
                return self.product(term("sin", a), term("power", cosine, exponent=-1.0))
            case "arccos":
                return total((-1, term("arcsin", a)), plus=math.pi / 2)
            case "arctanh":
                above, below = (term("log", total((sign, a), plus=1)) for sign in (1, -1))
                return total((0.5, above), (-0.5, below))
            case "arcsinh" | "arccosh":
                square = total(
                    (1, term("power", a, exponent=2.0)), plus=(name == "arcsinh") * 2 - 1
                )
                return term("log", total((1, a), (1, term("root", square, exponent=0.5))))
            case "tanh":
                return total((2, term("logistic", total((2, a)))), plus=-1)
            case "sinh" | "cosh":
                falling = term("exp", total((-1, a)))
                return total((0.5, term("exp", a)), (0.5 if name == "cosh" else -0.5, falling))
            case "minimum" | "maximum" | "less":
                gap = term("abs", total((1, a), (-1, b)))
                signs = {"minimum": (1, -1), "maximum": (1, 1), "less": (-1, 1)}[name]
                return total((0.5, a), (0.5 * signs[0], b), (0.5 * signs[1], gap))
            case _ if name in FUNCTIONS and len(operands) == 1:
                return term(name, a)
        raise Unsuitable(f"it uses '{name}'")

    def total(self, *parts: tuple[float, _Form], plus: float = 0.0) -> _Form:
        weights = {_ONE: float(plus)}
        for factor, form in parts:
            self.entries += len(form)
            for column, weight in form:
                weights[column] = weights.get(column, 0.0) + factor * weight
        if self.entries > MOST_ENTRIES:
            raise Unsuitable(f"its sums have over {MOST_ENTRIES:,} terms")
        if not all(map(math.isfinite, weights.values())):
            raise Unsuitable("one of its numbers is not finite")
        return tuple(sorted(pair for pair in weights.items() if pair[1]))

    def product(self, a: _Form, b: _Form) -> _Form:
        for factor, other in ((_number(a), b), (_number(b), a)):
            if factor is not None:
                return self.total((factor, other))
        return self.term(PRODUCT, a, b)

    def term(self, kind: str, first: _Form, second: _Form = (), exponent: float = 0.0) -> _Form:
        used = (self.depths[column] for column, _ in first + second if column != _ONE)
        term = _Term(1 + max(used, default=0), kind, first, second, exponent)
        if term.depth > _DEEPEST:
            raise Unsuitable(f"its functions are nested over {_DEEPEST} deep")
        if term not in self.terms:
            self.terms[term] = len(self.depths)
            self.depths.append(term.depth)
        return ((self.terms[term], 1.0),)


def _number(form: _Form) -> float | None:
    return dict(form).get(_ONE, 0.0) if all(column == _ONE for column, _ in form) else None


def _runs(keys: list) -> list[tuple]:
    """Each run of equal keys, with its place."""
    runs = [(key, list(run)) for key, run in groupby(range(len(keys)), keys.__getitem__)]
    return [(key, slice(run[0], run[-1] + 1)) for key, run in runs]


def _arguments(terms: list[_Term], place: np.ndarray) -> Affine:
    return _affine([term.first for term in terms] + [term.second for term in terms], place)


def _affine(forms: list[_Form], place: np.ndarray) -> Affine:
    rows = np.repeat(np.arange(len(forms)), [len(form) for form in forms]).astype(int)
    columns, weights = np.array([pair for form in forms for pair in form]).reshape(-1, 2).T
    real = columns != _ONE
    where = rows[real], place[columns[real].astype(int)]
    matrix = sparse.csr_array((weights[real], where), shape=(len(forms), len(place)))
    return Affine(matrix, np.bincount(rows[~real], weights[~real], len(forms)).astype(float))
