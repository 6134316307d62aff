"""Small `.nl` files for the tests, written from records so that text and binary hold the same."""

import struct

INF = float("inf")


def expression(words):
    """Records from prefix notation such as "o54 3 v0 v1 n2.5"."""
    records = []
    for word in words.split():
        if word[0].isdigit():
            records.append(("", int(word)))
        else:
            records.append((word[0], float(word[1:]) if word[0] == "n" else int(word[1:])))
    return records


def _bound(low, high):
    low, high = float(low), float(high)
    if low == high:
        return ("4", low)
    if low == -INF:
        return ("3",) if high == INF else ("1", high)
    return ("2", low) if high == INF else ("0", low, high)


def _pairs(mapping):
    return [("", index, float(value)) for index, value in mapping.items()]


def nl(bounds, objective="n0", rows=(), *, order=None, **more):
    """The bytes of a model: text, or binary if `order` is "<" or ">".

    Each row is `(expression, linear terms, low, high)`. `more` may hold `gradient`, `start`,
    `maximize`, `defined` (pairs of linear terms and an expression), `extra` (records), and header
    lines 5 and 7 as `nonlinear` and `discrete`.
    """
    size, gradient, defined = len(bounds), more.get("gradient", {}), more.get("defined", ())
    records = list(more.get("extra", ()))
    for index, (terms, words) in enumerate(defined):
        records += [("V", size + index, len(terms), 0), *_pairs(terms), *expression(words)]
    for index, row in enumerate(rows):
        records += [("C", index), *expression(row[0])]
    if objective is not None:
        records += [("O", 0, int(more.get("maximize", False))), *expression(objective)]
    if "start" in more:
        records += [("x", len(more["start"])), *_pairs(more["start"])]
    records += [("r",), *(_bound(*row[2:]) for row in rows)]
    records += [("b",), *(_bound(*pair) for pair in bounds)]
    records += [("k", size - 1)]
    records += [("", sum(v < stop for row in rows for v in row[1])) for stop in range(1, size)]
    for index, row in enumerate(rows):
        records += [("J", index, len(row[1])), *_pairs(row[1])] if row[1] else []
    records += [("G", 0, len(gradient)), *_pairs(gradient)] if gradient else []
    header = [
        f"{'b' if order else 'g'}3 1 1 0\t# problem test",
        f" {size} {len(rows)} {int(objective is not None)} 0 0",
        f" {len(rows)} 1",
        " 0 0",
        f" {more.get('nonlinear', f'{size} {size} {size}')}",
        f" 0 0 {' <>'.index(order or ' ')} 1",
        f" {more.get('discrete', '0 0 0 0 0')}",
        f" {sum(len(row[1]) for row in rows)} {len(gradient)}",
        " 0 0",
        f" {len(defined)} 0 0 0 0\n",
    ]
    body = (_binary(record, order) if order else _text(record) for record in records)
    return "\n".join(header).encode() + b"".join(body)


def _text(record):
    gap = " " if record[0].isdigit() else ""
    return f"{record[0]}{gap}{' '.join(map(str, record[1:]))}\n".encode()


def _binary(record, order):
    data = record[0].encode()
    for field in record[1:]:
        if isinstance(field, str):
            data += struct.pack(order + "i", len(field)) + field.encode()
        else:
            code = "d" if isinstance(field, float) else "h" if record[0] == "s" else "i"
            data += struct.pack(order + code, field)
    return data


def synthesis(order=None):
    """Minimize 2x + y with x² + y ≥ 1.25, x + y ≤ 1.6 and y binary: 2 at (0.5, 1)."""
    return nl(
        [(0, 1.6), (0, 1)],
        rows=[("v2", {0: 0, 1: 1}, 1.25, INF), ("n0", {0: 1, 1: 1}, -INF, 1.6)],
        defined=[({}, "o5 v0 s2")],
        gradient={0: 2, 1: 1},
        start={0: 1.5},
        nonlinear="1 0 0",
        discrete="1 0 0 0 0",
        extra=[("S", 0, 1, "priority"), ("", 1, 7), ("d", 1), ("", 0, 0.5)],
        order=order,
    )
