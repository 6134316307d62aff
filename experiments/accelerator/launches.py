"""Counting what a GPU does in a program, from the text of its optimised HLO."""

import re
from typing import NamedTuple

_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_NO_KERNEL |= {"after-all", "opt-barrier", "async-done", "copy-done"}
_HEADER = re.compile(r"(ENTRY )?%?([\w.-]+) .*\{")
_OPCODE = re.compile(r" = .*?[\])}] ([a-z][\w-]*)\(")
_CALLED = re.compile(r"(?:body|to_apply)=%?([\w.-]+)")
_TRIP_COUNT = re.compile(r"known_trip_count\D*(\d+)")


class Count(NamedTuple):
    """What a whole program does."""

    launches: int
    """Kernels, copies and library calls."""
    waits: int
    """Branches, loops of unknown length and callbacks. At each, a GPU waits for the host."""


def count(hlo):
    """The count of a program. A loop of unknown length is taken to turn once."""
    computations, entry, lines = {}, None, []
    for line in hlo.splitlines():
        if header := _HEADER.fullmatch(line):
            lines = computations[header[2]] = []
            entry = header[2] if header[1] else entry
        else:
            lines.append(line)
    return _count_in(computations, entry)


def _count_in(computations, name):
    launches = waits = 0
    for line in computations[name]:
        opcode = (found := _OPCODE.search(line)) and found[1]
        if opcode in ("while", "call"):
            inner = _count_in(computations, _CALLED.search(line)[1])
            known = _TRIP_COUNT.search(line)
            turns = int(known[1]) if known else 1
            launches += turns * inner.launches
            waits += turns * inner.waits + (opcode == "while" and not known)
        elif opcode == "conditional" or re.search(r'custom_call_target="[^"]*callback', line):
            waits += 1
        elif opcode and opcode not in _NO_KERNEL:
            launches += 1
    return Count(launches, waits)
