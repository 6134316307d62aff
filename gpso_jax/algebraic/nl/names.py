"""The names in the `.col` and `.row` files beside a model."""

import contextlib
import locale
from pathlib import Path

from gpso_jax.algebraic.nl.source import read_bytes

_USUAL_CODE_PAGE = "cp1252"
"""That of Windows in western Europe and the Americas."""


def read_names(
    path: Path, letter: str, count: int, extra: int, notes: list[str]
) -> tuple[str, ...]:
    """`count` names from a file, which may list `extra` more; else x0, x1 and so on."""
    if path.is_file():
        lines = read_bytes(path).strip().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        found = lines.count(b"\n") + bool(lines)
        if count <= found <= count + extra:
            encoding = _encoding(lines)
            if encoding != "utf-8":
                notes.append(f"{path.name} is not in UTF-8, and is read as {encoding}.")
            names = lines.decode(encoding, "backslashreplace").split("\n")[:count]
            return tuple(_printable(name.strip()) for name in names)
        notes.append(f"{path.name} is not used: it has {found} names where {count} are needed.")
    return tuple(f"{letter}{index}" for index in range(count))


def _encoding(data: bytes) -> str:
    """Pyomo writes in its system's encoding, and the file does not say which that was."""
    for encoding in ("utf-8", locale.getencoding()):
        with contextlib.suppress(UnicodeDecodeError, LookupError):
            data.decode(encoding)
            return encoding
    return _USUAL_CODE_PAGE


def _printable(text: str) -> str:
    """Text with its control characters escaped, so that a terminal only shows them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
