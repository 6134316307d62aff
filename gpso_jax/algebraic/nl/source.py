"""The bytes of a file as keys, numbers and names, for the text and the binary form alike."""

import codecs
import math
import re
import struct
from pathlib import Path
from typing import NoReturn

MAX_BYTES = 64 * 2**20

_LINE = re.compile(rb"([^#\r\n]*)[^\r\n]*(?:\r*\n|\r|\Z)")
_NOTHING = re.compile(rb"(?:\s++|#[^\r\n]*+)*+")
_MAX_LINE = 10_000


class ModelError(ValueError):
    """A model file is damaged, too large, or uses something that is not supported."""


def read_bytes(path: Path) -> bytes:
    """A file's content without any byte-order mark. UTF-16 and UTF-32 become UTF-8."""
    size = path.stat().st_size  # Zero for a pipe, whose length shows only when it is read.
    with path.open("rb") as file:
        data = b"" if size > MAX_BYTES else file.read(size or MAX_BYTES + 1)
    if max(len(data), size) > MAX_BYTES:
        raise ModelError(f"{path}: the file is larger than the limit of {MAX_BYTES >> 20} MiB.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    if data[:2].count(0) == 1:  # UTF-16 without a mark: half of an ASCII letter is zero.
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


class Source:
    """A cursor over records: `begin` or `key` opens one, and `end` closes it."""

    def __init__(self, path: Path, data: bytes, offset: int = 0) -> None:
        self.path, self.data = path, data
        self.offset = self.mark = offset
        self.inside = "the header"

    def fail(self, cause: str) -> NoReturn:
        """Refuse the file at the current record."""
        raise ModelError(f"{self.path}, {self.place()}: {cause}.")

    def cut_short(self) -> NoReturn:
        """Refuse the file because it ends too soon."""
        self.fail(f"the file ends in the middle of {self.inside}; it may be truncated")

    def index(self, what: str, stop: int, start: int = 0) -> int:
        """A whole number from `start` up to, but not including, `stop`."""
        value = self.integer(what)
        if not start <= value < stop:
            allowed = f"{start} to {stop - 1}" if start < stop else "none"
            self.fail(f"{what} is {value}, but the header and format allow {allowed}")
        return value

    def finite(self, what: str) -> float:
        """A number that is neither infinite nor NaN."""
        value = self.number(what)
        if not math.isfinite(value):
            self.fail(f"{what} is {value}")
        return value

    def key(self) -> str:
        """Open a record and take the character that says what it is."""
        raise NotImplementedError

    def begin(self) -> None:
        """Open a record that has no key."""

    def end(self) -> None:
        """Check that nothing is left of the record."""

    def place(self) -> str:
        """Where the current record is, for a message."""
        raise NotImplementedError

    def exhausted(self) -> bool:
        """Whether no record is left."""
        raise NotImplementedError

    def integer(self, what: str) -> int:
        """The next whole number."""
        raise NotImplementedError

    def number(self, what: str, form: str = "n") -> float:
        """The next number. In a binary file, `form` "s" and "l" mark short and long integers."""
        raise NotImplementedError

    def name(self) -> str:
        """The string that ends the record."""
        raise NotImplementedError


class Text(Source):
    """One record a line. Blank lines and comments are skipped."""

    words: list[bytes]
    """What is left of the line, last word first."""

    def key(self) -> str:
        self.begin()
        word = self.words.pop()
        if len(word) > 1:
            self.words.append(word[1:])
        return chr(word[0])

    def begin(self) -> None:
        if self.exhausted():
            self.cut_short()
        line = _LINE.match(self.data, self.offset)
        assert line is not None
        if line.end(1) - self.offset > _MAX_LINE:
            self.fail(f"the line is longer than the limit of {_MAX_LINE:,} characters")
        self.offset, self.words = line.end(), line[1].split()[::-1]

    def end(self) -> None:
        if self.words:
            self.fail(f"unexpected {_shown(self.words[-1])} at the end of the line")

    def place(self) -> str:
        before = self.data[: self.mark]
        ends = before.count(b"\n") or before.count(b"\r")
        return f"line {ends + 1}"

    def exhausted(self) -> bool:
        skipped = _NOTHING.match(self.data, self.offset)
        assert skipped is not None
        self.offset = self.mark = skipped.end()
        return self.offset == len(self.data)

    def integer(self, what: str) -> int:
        word = self._word(what)
        if len(word) > 20 or not word.removeprefix(b"-").isdigit():
            self.fail(f"{what} must be a whole number, not {_shown(word)}")
        return int(word)

    def number(self, what: str, form: str = "n") -> float:
        word = self._word(what)
        try:
            return float(word.replace(b"_", b"?"))  # Python alone reads 1_0 as ten.
        except ValueError:
            pass
        self.fail(f"{what} must be a number, not {_shown(word)}")

    def name(self) -> str:
        words, self.words = [self._word("a name"), *reversed(self.words)], []
        return b" ".join(words).decode(errors="replace")

    def _word(self, what: str) -> bytes:
        if not self.words:
            if self.offset == len(self.data):
                self.cut_short()
            self.fail(f"{what} is missing")
        return self.words.pop()


class Binary(Source):
    """Records of one-byte keys, 32-bit integers and doubles, with nothing between them."""

    order = "<"

    def key(self) -> str:
        self.begin()
        return chr(self._take(1)[0])

    def begin(self) -> None:
        self.mark = self.offset

    def place(self) -> str:
        return f"byte offset {self.mark}"

    def exhausted(self) -> bool:
        self.mark = self.offset
        # No segment starts with white space, so this can only be what an editor added.
        rest = self.data[self.offset : self.offset + 1]
        return not rest or (rest.isspace() and self.data[self.offset :].isspace())

    def integer(self, what: str) -> int:
        return struct.unpack(self.order + "i", self._take(4))[0]

    def number(self, what: str, form: str = "n") -> float:
        code, size = {"n": ("d", 8), "l": ("i", 4), "s": ("h", 2)}[form]
        return float(struct.unpack(self.order + code, self._take(size))[0])

    def name(self) -> str:
        return self._take(self.index("the length of a name", _MAX_LINE)).decode(errors="replace")

    def _take(self, size: int) -> bytes:
        if self.offset + size > len(self.data):
            self.cut_short()
        self.offset += size
        return self.data[self.offset - size : self.offset]


def _shown(word: bytes) -> str:
    return ascii(word[:30].decode(errors="replace"))
