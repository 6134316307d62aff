"""A second evaluator of text `.nl` files, which shares no code with the package that it judges.

It knows the operators that MINLPLib uses, and trusts its input.
"""

import math
import operator

UNARY = {
    "o15": abs,
    "o16": operator.neg,
    "o37": math.tanh,
    "o38": math.tan,
    "o39": math.sqrt,
    "o41": math.sin,
    "o42": math.log10,
    "o43": math.log,
    "o44": math.exp,
    "o46": math.cos,
    "o49": math.atan,
}
BINARY = {
    "o0": operator.add,
    "o1": operator.sub,
    "o2": operator.mul,
    "o3": operator.truediv,
    "o5": math.pow,
}
LISTS = {"o11": min, "o12": max, "o54": math.fsum}


def judge(path, x):
    """The objective and the largest violation at `x`: NaN and infinity where it is undefined."""
    lines = [line.partition("#")[0].split() for line in path.read_text("utf-8-sig").splitlines()]
    lines = [words for words in lines if words]
    try:
        return _evaluate([list(map(int, line)) for line in lines[1:10]], iter(lines[10:]), list(x))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan, math.inf


def _evaluate(header, lines, x):
    size, count = header[0][:2]
    values, rows, objectives = dict(enumerate(x)), [0.0] * count, [0.0] * max(header[0][2], 1)
    limits = {"r": []}

    def expression():
        word = next(lines)[0]
        if word in UNARY:
            return UNARY[word](expression())
        if word in BINARY:
            return BINARY[word](expression(), expression())
        if word in LISTS:
            return LISTS[word]([expression() for _ in range(int(next(lines)[0]))])
        if word[0] not in "vnsl":
            raise NotImplementedError(f"The judge does not know {word}.")
        return values[int(word[1:])] if word[0] == "v" else float(word[1:])

    def take(count):
        return [next(lines) for _ in range(int(count))]

    def linear(count):
        return math.fsum(values[int(index)] * float(weight) for index, weight in take(count))

    for head, *rest in lines:
        key, number = head[0], int(head[1:] or 0)
        if key in "COJG":
            totals = rows if key in "CJ" else objectives
            totals[number] += expression() if key in "CO" else linear(rest[0])
        elif key == "V":
            values[number] = linear(rest[0]) + expression()
        elif key in "rb":
            limits[key] = take(count if key == "r" else size)
        else:
            take(rest[0] if key == "S" else number)

    misses = [abs(x[index] - round(x[index])) for index in _integers(header)]
    for value, (kind, *ends) in zip(rows + x, limits["r"] + limits["b"], strict=True):
        misses.append(float(ends[0]) - value if kind in "024" else 0.0)
        misses.append(value - float(ends[-1]) if kind in "014" else 0.0)
    return objectives[0], math.inf if any(map(math.isnan, misses)) else max(0.0, *misses)


def _integers(header):
    size, (in_rows, in_objectives, in_both) = header[0][0], header[3]
    binary, other, both, rows, objectives = header[5]
    ends = [(in_both, both), (in_rows, rows), (in_objectives, objectives), (size, binary + other)]
    return [index for end, count in ends for index in range(end - count, end)]
