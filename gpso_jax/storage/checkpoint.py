"""Saving a run, and refusing to resume it on another problem."""

import os
import secrets
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from gpso_jax.algorithms.base import Settings
from gpso_jax.engine.run import Run
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.problem import Problem
from gpso_jax.storage.archive import read_archive, write_archive
from gpso_jax.storage.identity import Identity, refusal
from gpso_jax.storage.journal import Journal
from gpso_jax.storage.migrations import FORMAT_1_IDENTITY, OPTIONAL, from_format_1, from_other_parts

KIND, VERSION = "checkpoint", 2
_NEEDED = {"history", "best.vector"}
_CALLS = ("calls", "later_calls")


class Saved(NamedTuple):
    """What a checkpoint holds beside the run's arrays."""

    counts: tuple[int, int] | None
    evaluations: int
    failures: int
    idle: int = 0
    """The latest steps in a row that made no call of a host function."""


class Sizes(NamedTuple):
    """What sets the shapes of a run's arrays, beside the problem and the solver."""

    population: int
    lanes: int
    counts: tuple[int, int]
    adapts: bool = False
    """Whether the budget chose the population and the solver's parts, which may then differ."""


class Checkpoint:
    """The file that one run is saved in."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        solver: Settings,
        sizes: Sizes,
        key: Any,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        # A simulator may change the working folder.
        self.path = Path(path).expanduser().absolute()
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint {self.path} must be a file in a folder that exists.")
        self._version, self._key = VERSION, np.asarray(key).tolist()
        self._identity = Identity(problem, solver, sizes.population)
        self._sizes = {
            "algorithm": f"{solver.options()}",
            "problem shape (the constraints)": None if problem.host else list(sizes.counts),
            "population": sizes.population,
            "number of lanes": sizes.lanes,
        }
        self._adaptable: dict[str, Callable[[Any], bool]] = {}
        if sizes.adapts:
            alike = [str(solver.options() | {"polish": polish}) for polish in ("False", "True")]
            self._adaptable = {"population": bool, "algorithm": alike.__contains__}
        self._reshaped = False
        self.counts: tuple[int, int] | None = None
        """The numbers of constraints that the arrays which were read have room for."""
        self.journal = Journal(self.path)
        self.calls: tuple[list[bytes], list[bytes]] = [], []
        """The calls that were read: those of the saved steps, and those made since."""

    def save(self, run: Run, history: np.ndarray, saved: Saved, calls: Any = ()) -> None:
        """Replace the file, atomically. `calls` are as `self.calls`, for a host function."""
        header = self._identity.header() | saved._asdict()
        header |= {"version": VERSION, "key": self._key, "room": run.counts}
        header["identity"] |= self._sizes
        arrays = jax.device_get(_named(run))
        for name, lines in zip(_CALLS, calls, strict=False):
            arrays[name] = np.frombuffer(b"\n".join(lines), np.uint8)
        header["token"] = secrets.randbits(32) if calls else 0
        write_archive(self.path, KIND, VERSION, header, {**arrays, "history": history})
        if calls:
            self.journal.restart(header["token"])

    def read(self) -> tuple[Saved, dict[str, np.ndarray]] | None:
        """The file's contents, or None if there is no file yet."""
        if not self.path.exists():
            return None
        header, arrays = read_archive(self.path, KIND, VERSION)
        self._version = header.get("version", 1)
        if not {"identity", "key", *Saved._fields[:3]} <= set(header) or not set(arrays) >= _NEEDED:
            raise refusal(self.path, "is damaged: parts are missing")
        self._identity.check(header, self.path)
        for name, wanted in self._sizes.items():
            found = (FORMAT_1_IDENTITY | header["identity"]).get(name)
            if found != wanted and name in self._adaptable and self._adaptable[name](found):
                self._reshaped = True
            elif found != wanted:
                raise refusal(
                    self.path,
                    f"comes from a different {name}: it has {str(found)[:200]}, "
                    f"and this run has {str(wanted)[:200]}",
                )
        if header["key"] != self._key:
            message = f"Checkpoint {self.path} was started with another key; resuming that run."
            warnings.warn(message, stacklevel=callers_level())
        counts = header["counts"] and (header["counts"][0], header["counts"][1])
        room = header.get("room") or counts
        self.counts = room and (room[0], room[1])
        counted, rest = (bytes(arrays.get(name, b"")).splitlines() for name in _CALLS)
        self.calls = counted, rest + self.journal.read(header.get("token", 0))
        saved = Saved(counts, header["evaluations"], header["failures"], header.get("idle", 0))
        return saved, arrays

    def restore(self, start: Callable[[Any], Run], arrays: dict[str, np.ndarray]) -> Run:
        """The saved run. `start(vectors)` gives a new one of the same form, from those points."""
        fresh = start(None)
        wanted = _named(fresh)
        replanned = not np.array_equal(arrays.get("iterations", -1), fresh.iterations)
        if self._reshaped or self._version == 1:
            migrate = from_other_parts if self._reshaped else from_format_1
            arrays = migrate(arrays, _named(start(arrays["best.vector"][None])))
        # The new call's number of iterations holds, so a finished run can be extended.
        leaves = []
        for name, leaf in wanted.items():
            planned = name == "iterations" or (replanned and name.endswith("swarm.iterations"))
            found = leaf if planned else arrays.get(name)
            if found is None and OPTIONAL.fullmatch(name):
                found = leaf
            if found is None or (found.shape, found.dtype) != (leaf.shape, leaf.dtype):
                raise refusal(self.path, f"does not fit this problem and algorithm at {name}")
            leaves.append(found)
        return replace(
            jax.tree.unflatten(jax.tree.structure(replace(fresh, x0=None)), leaves), x0=fresh.x0
        )


def saved_in_32_bits(path: Any) -> bool:
    """Whether there is such a checkpoint. A host problem then goes on in 32 bits."""
    try:
        header, _ = read_archive(Path(path).expanduser(), KIND, VERSION)
        return header["identity"]["precision"] == "float32"
    except (OSError, ValueError, TypeError, KeyError):  # `Checkpoint` says what is wrong.
        return False


def _named(run: Run) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(replace(run, x0=None))
    }
