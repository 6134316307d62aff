"""Expressions as data for a small vector machine, so that compile time does not grow with them.

Values live in a table with a row per node and a column per point. An *instruction* reads up to
`SLOTS` rows, each as `weight · row + offset`, and applies an operator to them. Instructions with
the same operator form blocks of equal width; `machine.run` loops over the blocks.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpso_jax.algebraic.nl.model import Node, reachable
from gpso_jax.problem.pytree import float_type, pytree, static

SLOTS = 5
POLYNOMIAL = "polynomial"
"""The operator s₀·s₁ + s₂ + s₃ + s₄, which does all sums and products."""

_MAX_WIDTH = 512
_MAX_MULTIPLIED_POWER = 16


@pytree
class Program:
    """Blocks of instructions. The table holds the inputs, a row of zeros, then the blocks."""

    codes: Any
    """[block]: an index into `operators`."""
    rows: Any
    weights: Any
    offsets: Any
    """[block, slot, instruction]."""
    outputs: Any
    """The rows of the table to return."""
    operators: tuple[str, ...] = static()


class _Slot(NamedTuple):
    value: int
    """An input, or the zero that follows the inputs, or an instruction numbered from there."""
    weight: float = 1.0
    offset: float = 0.0


class _Instruction(NamedTuple):
    operator: str
    slots: tuple[_Slot, ...]


def assemble(
    nodes: Sequence[Node], size: int, outputs: Sequence[int], definitions: Mapping[int, int]
) -> Program:
    """The program that computes the nodes `outputs` from `size` variables.

    A variable in `definitions` is not read but computed from its node, which may use those that
    come before it in the mapping.
    """
    lowering = _Lowering(nodes, size)
    for variable, node in definitions.items():
        lowering.lower([node])
        lowering.slots[variable] = lowering.slots[node]
    lowering.lower(outputs)
    results = [lowering.stored(lowering.slots[output]) for output in outputs]
    instructions = list(lowering.instructions)
    blocks = _schedule(instructions, size + 1)

    width = max(map(len, blocks), default=1)
    operators = tuple(sorted({instruction.operator for instruction in instructions}))
    row_of = np.arange(size + 1 + len(instructions))
    table = np.zeros((len(blocks), SLOTS, width, 3))
    table[:] = _Slot(size, 0.0, 1.0)  # Idle instructions work on ones, which is quick and safe.
    for step, block in enumerate(blocks):
        row_of[size + 1 + np.array(block)] = size + 1 + step * width + np.arange(len(block))
        numbers = [n for index in block for slot in instructions[index].slots for n in slot]
        slots = np.reshape(numbers, (len(block), -1, 3)).swapaxes(0, 1)
        table[step, : len(slots), : len(block)] = slots
    codes = [operators.index(instructions[block[0]].operator) for block in blocks]
    with np.errstate(over="ignore"):
        return Program(
            codes=np.array(codes, np.int32),
            rows=row_of[table[..., 0].astype(int)].astype(np.int32),
            weights=table[..., 1].astype(float_type()),
            offsets=table[..., 2].astype(float_type()),
            outputs=row_of[results].astype(np.int32),
            operators=operators,
        )


class _Lowering:
    """Turns nodes into instructions. Scaling and shifting one value costs none."""

    def __init__(self, nodes: Sequence[Node], size: int) -> None:
        self.nodes, self.size = nodes, size
        self.slots = {index: _Slot(index) for index in range(size)}
        self.instructions: dict[_Instruction, int] = {}
        self.zero, self.one = _Slot(size, 0.0, 0.0), _Slot(size, 0.0, 1.0)

    def lower(self, roots: Sequence[int]) -> None:
        for index in sorted(reachable(self.nodes, roots)):
            if index not in self.slots:
                self.slots[index] = self._node(self.nodes[index])

    def stored(self, slot: _Slot) -> int:
        """A value that equals the slot with no weight or offset."""
        return slot.value if slot[1:] == (1, 0) else self._polynomial(slot, self.one).value

    def _node(self, node: Node) -> _Slot:
        operands = [self.slots[operand] for operand in node.operands]
        if node.operator == "sum":
            pairs = zip(node.weights, operands, strict=True)
            terms = [_Slot(s.value, w * s.weight, w * s.offset) for w, s in pairs]
            total = self._sum(terms)
            return total._replace(offset=total.offset + node.constant)
        if node.operator == "multiply":
            return self._polynomial(*operands)
        if node.operator == "power" and self.nodes[node.operands[1]].is_number:
            exponent = operands[1].offset
            if 0 < abs(exponent) <= _MAX_MULTIPLIED_POWER and (2 * exponent).is_integer():
                power = self._power(operands[0], abs(exponent))
                return power if exponent > 0 else self._emit("divide", self.one, power)
        return self._emit(node.operator, *operands)

    def _sum(self, terms: list[_Slot]) -> _Slot:
        while len(terms) > 1:
            groups = [terms[i : i + SLOTS - 1] for i in range(0, len(terms), SLOTS - 1)]
            terms = [self._polynomial(g[0], self.one, *g[1:]) if g[1:] else g[0] for g in groups]
        return terms[0] if terms else self.zero

    def _power(self, base: _Slot, exponent: float) -> _Slot:
        """A whole or half power by multiplication, which is many times faster than `pow`."""
        if exponent == 1:
            return base
        if exponent == 0.5:
            return self._emit("sqrt", base)
        part = exponent // 2 if exponent.is_integer() else 0.5
        return self._polynomial(self._power(base, part), self._power(base, exponent - part))

    def _polynomial(self, *slots: _Slot) -> _Slot:
        return self._emit(POLYNOMIAL, *slots, *[self.zero] * (SLOTS - len(slots)))

    def _emit(self, operator: str, *slots: _Slot) -> _Slot:
        index = self.instructions.setdefault(_Instruction(operator, slots), len(self.instructions))
        return _Slot(self.size + 1 + index)


def _schedule(instructions: list[_Instruction], first: int) -> list[list[int]]:
    """Group instructions into blocks, the ones with the longest chain of users first."""
    needs = [{s.value - first for s in i.slots if s.value >= first} for i in instructions]
    users: list[list[int]] = [[] for _ in instructions]
    height = [1] * len(instructions)
    for index in reversed(range(len(instructions))):
        for need in needs[index]:
            users[need].append(index)
            height[need] = max(height[need], height[index] + 1)
    width = min(math.ceil(len(instructions) / max(height, default=1) / 1.5) + 2, _MAX_WIDTH)

    ready: dict[str, list[tuple[int, int]]] = defaultdict(list)
    fresh = [index for index, need in enumerate(needs) if not need]
    blocks: list[list[int]] = []
    while True:
        for index in fresh:
            heapq.heappush(ready[instructions[index].operator], (-height[index], index))
        queue = min(filter(None, ready.values()), key=lambda queue: queue[0], default=None)
        if queue is None:
            return blocks
        blocks.append([heapq.heappop(queue)[1] for _ in range(min(width, len(queue)))])
        fresh = []
        for index in blocks[-1]:
            for user in users[index]:
                needs[user].remove(index)
                if not needs[user]:
                    fresh.append(user)
