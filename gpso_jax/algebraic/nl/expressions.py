"""Reading the prefix expressions of an `.nl` file into a list of nodes, without recursion."""

import math

from gpso_jax.algebraic.nl.header import MAX_NODES, Header
from gpso_jax.algebraic.nl.model import Node
from gpso_jax.algebraic.nl.operators import CODES, COUNTED, PIECEWISE_LINEAR, REFUSED
from gpso_jax.algebraic.nl.source import Source

MAX_DEPTH = 100_000


class Expressions:
    """The nodes read so far."""

    def __init__(self, source: Source, header: Header) -> None:
        self.source, self.header = source, header
        self.nodes = [Node("variable")] * header.variables
        self.defined: dict[int, int] = {}
        """The node of each defined variable."""

    def add(self, node: Node) -> int:
        """Append a node and give its index."""
        if len(self.nodes) >= MAX_NODES:
            self.source.fail(f"the expressions exceed the limit of {MAX_NODES:,} operations")
        self.nodes.append(node)
        return len(self.nodes) - 1

    def add_sum(self, terms: list[tuple[int, float]], constant: float = 0.0) -> int:
        """Append a weighted sum of nodes."""
        operands, weights = tuple(t[0] for t in terms), tuple(t[1] for t in terms)
        return self.add(Node("sum", operands, weights, constant))

    def variable(self) -> int:
        """Read the number of a variable or defined variable, and give its node."""
        count = self.header.variables
        index = self.source.index("the variable's number", count + self.header.defined)
        if index >= count and index not in self.defined:
            self.source.fail(f"defined variable {index} is used before its V segment")
        return self.defined.get(index, index)

    def read(self) -> int:
        """Read one expression and give its node."""
        source = self.source
        waiting: list[tuple[str, int, list[int]]] = []
        while True:
            key = source.key()
            if key != "o":
                node = self._leaf(key)
            elif (code := self._code()) == PIECEWISE_LINEAR:
                node = self._piecewise_linear()
            else:
                name, arity = CODES[code]
                waiting.append((name, self._count(1) if arity == COUNTED else arity, []))
                if len(waiting) > MAX_DEPTH:
                    source.fail(f"the expression is nested deeper than the limit of {MAX_DEPTH:,}")
                continue
            while waiting:
                name, arity, operands = waiting[-1]
                operands.append(node)
                if len(operands) < arity:
                    break
                waiting.pop()
                node = self._operation(name, operands)
            else:
                return node

    def _code(self) -> int:
        code = self.source.integer("the operator's code")
        self.source.end()
        if code in REFUSED:
            self.source.fail(f"the operator '{REFUSED[code]}' (o{code}) is not supported")
        if code not in CODES and code != PIECEWISE_LINEAR:
            self.source.fail(f"o{code} is not a known operator")
        return code

    def _count(self, least: int) -> int:
        self.source.begin()
        count = self.source.index("the number of operands", MAX_NODES, least)
        self.source.end()
        return count

    def _leaf(self, key: str) -> int:
        if key == "f":
            self.source.fail("imported functions are not supported")
        if key == "h":
            self.source.fail("strings in expressions are not supported")
        if key != "v":
            return self.add_sum([], self._number(key))
        node = self.variable()
        self.source.end()
        return node

    def _number(self, key: str) -> float:
        if key not in "nsl":
            self.source.fail(f"{key!a} cannot stand here in {self.source.inside}")
        value = self.source.number("a constant", key)
        if math.isnan(value):
            self.source.fail("a constant is nan")
        self.source.end()
        return value

    def _operation(self, name: str, operands: list[int]) -> int:
        signs = {"sum": (1.0,) * len(operands), "minus": (1.0, -1.0), "negative": (-1.0,)}
        if name in signs:
            return self.add(Node("sum", tuple(operands), signs[name]))
        if name == "square":
            return self.add(Node("power", (operands[0], self.add_sum([], 2.0))))
        if name not in ("minimum", "maximum", "and", "or"):
            return self.add(Node(name, tuple(operands)))
        while len(operands) > 1:  # A balanced tree of pairs.
            pairs = zip(operands[::2], operands[1::2], strict=False)
            odd = operands[-1:] if len(operands) % 2 else []
            operands = [self.add(Node(name, pair)) for pair in pairs] + odd
        return operands[0]

    def _piecewise_linear(self) -> int:
        """Slopes and breakpoints in turn, then the argument. The function is zero at zero."""
        numbers = [self._number(self.source.key()) for _ in range(2 * self._count(2) - 1)]
        argument = self._leaf(self.source.key())
        terms, constant = [(argument, numbers[0])], 0.0
        for before, point, after in zip(numbers[::2], numbers[1::2], numbers[2::2], strict=False):
            hinge = self.add(Node("less", (argument, self.add_sum([], point))))
            terms.append((hinge, after - before))
            constant -= (after - before) * max(-point, 0.0)
        return self.add_sum(terms, constant)
