"""A model's expressions with constants folded, sums flattened and repeated parts shared."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from gpso_jax.algebraic.nl.model import Model, Node, reachable
from gpso_jax.algebraic.nl.operators import JUMPING, apply

_MAX_COPIED_TERMS = 64
"""A longer sum stays one node where flattening would copy it, which keeps the work linear."""


@dataclass
class _Affine:
    constant: float = 0.0
    terms: dict[int, float] = field(default_factory=dict)


class Graph:
    """Simplified nodes, in which `objective` and each of `rows` is a sum."""

    def __init__(self, model: Model) -> None:
        self.size = len(model.low)
        self.nodes = model.nodes[: self.size]
        self._known: dict[Node, int] = {}
        roots = [model.objective, *model.rows]
        order = sorted(reachable(model.nodes, roots))
        uses = Counter(operand for index in order for operand in model.nodes[index].operands)
        jumps = [index for index in order if model.nodes[index].operator in JUMPING]
        delicate = reachable(model.nodes, jumps)
        forms: dict[int, _Affine] = {}
        for index in order:
            node = model.nodes[index]
            operands = [forms[operand] for operand in node.operands]
            if node.operator == "variable":
                forms[index] = _Affine(0.0, {index: 1.0})
            elif node.operator == "sum":
                spare = [uses[operand] == 1 for operand in node.operands]
                forms[index] = self._sum(node, operands, spare)
            else:
                forms[index] = self._operation(node.operator, operands, index in delicate)
        self.objective, *self.rows = (self._sum_node(forms[root]) for root in roots)

    def add(self, node: Node) -> int:
        """The index of a node, which is appended if it is new."""
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def _sum_node(self, form: _Affine) -> int:
        # Zero times an undefined value is undefined, so only variables may drop out.
        terms = sorted((i, w) for i, w in form.terms.items() if w or i >= self.size)
        operands, weights = tuple(t[0] for t in terms), tuple(t[1] for t in terms)
        return self.add(Node("sum", operands, weights, form.constant))

    def _node(self, form: _Affine) -> int:
        if not form.constant and len(form.terms) == 1 and 1.0 in form.terms.values():
            return next(iter(form.terms))
        return self._sum_node(form)

    def _sum(self, node: Node, operands: list[_Affine], spare: list[bool]) -> _Affine:
        parts = list(zip(node.weights, operands, strict=True))
        # Grow the longest operand that nothing else needs, so that a chain of + is not quadratic.
        reusable = [form for (w, form), free in zip(parts, spare, strict=True) if free and w == 1]
        total = max(reusable, key=lambda form: len(form.terms), default=_Affine())
        total.constant += node.constant
        for weight, form in parts:
            if form is not total:
                self._accumulate(total, weight, form)
        return total

    def _accumulate(self, total: _Affine, weight: float, form: _Affine) -> _Affine:
        if len(form.terms) > _MAX_COPIED_TERMS:
            form.constant, form.terms = 0.0, {self._sum_node(form): 1.0}
        total.constant += weight * form.constant
        for index, inner in form.terms.items():
            total.terms[index] = total.terms.get(index, 0.0) + weight * inner
        return total

    def _operation(self, name: str, operands: list[_Affine], delicate: bool) -> _Affine:
        """`delicate` results feed a jump: 49 · (1/49) is not 1, so they are computed as written."""
        if not any(form.terms for form in operands):
            with np.errstate(all="ignore"):
                return _Affine(float(apply(np, name, *(np.float64(f.constant) for f in operands))))
        first, last = operands[0], operands[-1]
        if name == "multiply" and not delicate:
            for factor, other in ((first, last), (last, first)):
                if _is_finite_number(factor):
                    return self._accumulate(_Affine(), factor.constant, other)
            (a, left), (b, right) = self._factor(first), self._factor(last)
            if left == right:
                product = Node("power", (left, self.add(Node("sum", constant=2.0))))
            else:
                product = Node("multiply", (min(left, right), max(left, right)))
            return _Affine(0.0, {self.add(product): a * b})
        if name == "divide" and not delicate and _is_finite_number(last) and last.constant:
            return self._accumulate(_Affine(), 1 / last.constant, first)
        if name == "power" and not last.terms and last.constant == 1:
            return self._accumulate(_Affine(), 1.0, first)
        if name == "power" and not last.terms and last.constant == 0.5:
            name, operands = "sqrt", [first]
        return _Affine(0.0, {self.add(Node(name, tuple(map(self._node, operands)))): 1.0})

    def _factor(self, form: _Affine) -> tuple[float, int]:
        """A form as a weight times a node, so that 2x·y and 3x·y share their product."""
        if not form.constant and len(form.terms) == 1:
            ((index, weight),) = form.terms.items()
            return weight, index
        return 1.0, self._sum_node(form)


def _is_finite_number(form: _Affine) -> bool:
    return not form.terms and math.isfinite(form.constant)
