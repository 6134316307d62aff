"""Lines that are written as they come, between two saves of a checkpoint."""

import contextlib
import os
import shutil
import threading
import time
import zlib
from pathlib import Path
from typing import BinaryIO

_SYNC_SECONDS = 1.0
"""Each line goes to the system at once, and at most this often the system is made to write it."""


class Journal:
    """A file beside a checkpoint. Lines are signed, so that torn and foreign ones are left out."""

    def __init__(self, checkpoint: Path) -> None:
        self.path = checkpoint.with_name(f"{checkpoint.name}.calls")
        self._file: BinaryIO | None = None
        self._token, self._synced = 0, time.monotonic()
        self._lock = threading.RLock()
        self.ahead: dict[int, bytes] = {}
        """By trial number, the lines that the table has yet to take in, and so no save holds."""

    def read(self, token: int) -> list[bytes]:
        """The lines that were written since the save with this token. New ones will follow them."""
        self._token = token
        rows = self.path.read_bytes().split(b"\n") if self.path.exists() else []
        return [row[9:] for row in rows if row == self._signed(row[9:])]

    def append(self, *lines: bytes) -> None:
        """Add lines, which a killed process does not lose."""
        with self._lock:
            if self._file is None:
                self._file = self.path.open("ab")
                with contextlib.suppress(OSError):  # It is as private as its checkpoint.
                    shutil.copymode(self.path.with_suffix(""), self.path)
            self._file.write(b"".join(b"\n" + self._signed(line) for line in lines))
            self._file.flush()
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def append_ahead(self, lines: dict[int, bytes]) -> None:
        """From any thread, add lines that outlast saves for as long as they are in `ahead`."""
        with self._lock:
            self.append(*lines.values())
            self.ahead |= lines

    def restart(self, token: int) -> None:
        """Drop the lines that the save with this token holds."""
        with self._lock:
            self.close()
            self._token = token
            self.path.unlink(missing_ok=True)
            if self.ahead:
                self.append(*self.ahead.values())

    def close(self) -> None:
        """Let go of the file."""
        if self._file is not None:
            self._file.close()
        self._file = None

    def _signed(self, line: bytes) -> bytes:
        return b"%08x %b" % (zlib.crc32(line, self._token), line)
