"""The container of saved sweeps and checkpoints: NumPy's npz with a JSON header, never pickle."""

import contextlib
import io
import json
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

_FORMAT = "gpso_jax"
_HEADER = "header.json"


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
) -> None:
    """Write to exactly `path`. An interruption leaves any earlier file there as it was."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no directory {target.parent}.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a directory.")
    envelope = {"format": _FORMAT, "kind": kind, "version": version, "arrays": list(arrays)}
    text = json.dumps(envelope | {"header": header})
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):  # A file that was private stays so.
                shutil.copymode(target, temporary)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), text)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(
    path: str | os.PathLike[str], kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of a file of this kind, in this version of its format or an older one.

    Raises:
        ValueError: The file is damaged, foreign, of another kind or too new.
        OSError: It cannot be opened.
    """
    with open(path, "rb") as file:
        try:
            return _read(file, kind, version)
        except _Unsuitable as error:
            raise ValueError(f"Cannot read {path} as a {kind}: {error}.") from None
        except Exception as error:  # Damage surfaces as any of a dozen errors of zipfile or NumPy.
            raise ValueError(f"Cannot read {path} as a {kind}: it is damaged ({error}).") from error


class _Unsuitable(Exception):
    """The file may be whole, but is not what was asked for."""


def _read(file: BinaryIO, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = _Unsuitable(f"it was not written by {_FORMAT}")
    start = file.read(2)
    if start != b"PK":
        raise foreign if start else _Unsuitable("it is empty")
    with zipfile.ZipFile(file) as archive:
        envelope = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
        if not isinstance(envelope, dict) or envelope.get("format") != _FORMAT:
            raise foreign
        if envelope["kind"] != kind:
            raise _Unsuitable(f"it holds a {envelope['kind']}")
        if envelope["version"] > version:
            raise _Unsuitable(
                f"its format {envelope['version']} is newer than format {version}, which this "
                f"release reads; upgrade {_FORMAT}"
            )
        # Reading a member to its end is what checks its CRC.
        arrays = {
            name: np.lib.format.read_array(
                io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False
            )
            for name in envelope["arrays"]
        }
        return dict(envelope["header"]), arrays
