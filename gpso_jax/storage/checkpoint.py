"""The file in which a run saves itself, and from which it resumes."""

import contextlib
import os
import secrets
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gpso_jax.engine.run import Run
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.problem import Problem
from gpso_jax.storage.archive import read_archive, write_archive
from gpso_jax.storage.identity import Identity, refusal
from gpso_jax.storage.journal import Journal
from gpso_jax.storage.migrations import format_1_name, migrate
from gpso_jax.storage.names import named_arrays, with_arrays

KIND, VERSION = "checkpoint", 3
_TRIALS = ("trials", "open_trials")


class Counts(NamedTuple):
    """What a checkpoint's header counts."""

    evaluations: int
    failures: int
    constraints: tuple[int, int] | None
    """The inequalities and the equalities, or None while no answer has shown them."""
    objectives: int | None = None
    """Their number if there are several, once it is known."""
    steps_without_trial: int = 0
    """The latest steps in a row that suggested only points that had been tried."""


class Checkpoint:
    """Opening one takes its lock and reads it. `bind` then says which run it is to hold."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        # A simulator may change the working folder.
        self.path = Path(path).expanduser().absolute()
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint {self.path} must be a file in a folder that exists.")
        self.journal, self._lock = Journal(self.path), _locked(self.path)
        self.saved: Counts | None = None
        """The counts of the run that is resumed, if there is one."""
        self._header: dict[str, Any] = {}
        self._arrays: dict[str, Any] = {}
        with contextlib.ExitStack() as on_error:
            on_error.enter_context(self)
            if self.path.exists():
                self._read()
            on_error.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.journal.close()
        if self._lock is not None:
            with contextlib.suppress(OSError):  # Windows removes it only with the lock.
                os.unlink(self._lock.lock_file)
            self._lock.release()
        self._lock = None

    @property
    def is_current(self) -> bool:
        """Whether the file exists, and in today's format."""
        return self._header.get("version") == VERSION

    @property
    def is_same_search(self) -> bool:
        """Whether the run goes on with the saved searcher. Another population means another one."""
        return self._population == self._header["population"]

    @property
    def in_32_bits(self) -> bool:
        """Whether the saved run was in 32 bits. A host problem then goes on in those."""
        return self._header.get("identity", {}).get("precision") == "float32"

    def upgrade(self, problem: Problem) -> tuple[int, int | None] | None:
        """Bring what was read to today's format. Gives its population and its archive's size."""
        header, arrays = self._header, self._arrays
        if not header:
            return None
        self._later = self.journal.read(header.get("token", 0))
        if not self.is_current:
            self._later = migrate(header, arrays, self._later, problem)
        counts = header["counts"] and tuple(header["counts"])
        sizes = counts, header.get("objectives"), header["steps_without_trial"]
        self.saved = Counts(header["evaluations"], header["failures"], *sizes)
        places, objectives = np.shape(arrays.get("archive.points.costs", 0)) or (None, None)
        self.room: Any = tuple(header["room"] or (0, 0)), objectives
        """The numbers of constraints and of objectives that the saved arrays have room for."""
        return header["population"], places

    def bind(self, identity: Identity, key: Any, population: int, must_agree: bool) -> None:
        """Refuse a file of another run. If it `must_agree`, the user has set the population."""
        self._identity, self._population = identity, population
        self._key = self._header.get("key", np.asarray(key).tolist())
        if not self._header:
            return
        identity.check(self._header, self.path)
        if must_agree and population != self._header["population"]:
            raise refusal(
                self.path,
                f"comes from a different population: it has {self._header['population']}, "
                f"and this run has {population}",
            )
        if self._key != np.asarray(key).tolist():
            message = f"Checkpoint {self.path} was started with another key; resuming that run."
            warnings.warn(message, stacklevel=callers_level())

    def trials(self) -> list[list[bytes]]:
        """The lines of the saved trials: the observed, the others, and those of the journal."""
        return [*(bytes(self._arrays.get(name, b"")).splitlines() for name in _TRIALS), self._later]

    def restore(self, start: Callable[[Any], Run], x0: Any) -> tuple[Run, np.ndarray]:
        """The saved run and its history. `start(vectors)` gives a new run from those points.

        Whatever the file lacks of the searcher's state starts afresh from the best point. All of it
        does if the budget now calls for another population.
        """
        arrays, new, restarted = self._arrays, start(x0), dict[str, Any]()
        replanned = not np.array_equal(arrays.get("iterations", -1), new.iterations)

        def stored(name: str, leaf: Any) -> Any:
            # The new call's number of iterations holds, so a finished run can be extended.
            if name == "iterations" or (replanned and name.endswith("swarm.iterations")):
                return leaf
            found = arrays.get(name if "version" in self._header else format_1_name(name))
            fits = found is not None and (found.shape, found.dtype) == (leaf.shape, leaf.dtype)
            if fits and (self.is_same_search or not name.startswith("state.")):
                return found
            if not name.startswith(("state.", "best.constraints", "spared")):
                raise refusal(self.path, f"does not fit this problem and algorithm at {name}")
            if not restarted:
                restarted.update(named_arrays(start(self._best_vector()[None])))
            return restarted[name]

        return with_arrays(new, stored), arrays["history"]

    def save(self, run: Run, history: np.ndarray, counts: Counts, trials: Any = None) -> None:
        """Replace the file, atomically. `trials` are the lines of the observed and the others."""
        header = {"version": VERSION, "key": self._key, "population": self._population}
        header |= {
            "evaluations": counts.evaluations,
            "failures": counts.failures,
            "counts": counts.constraints,
            "room": run.counts,
            "objectives": counts.objectives,
            "steps_without_trial": counts.steps_without_trial,
            "token": 0 if trials is None else secrets.randbits(32),
        }
        arrays = jax.device_get(named_arrays(run)) | {"history": history}
        for name, lines in zip(_TRIALS, trials or (), strict=False):
            arrays[name] = np.frombuffer(b"\n".join(lines), np.uint8)
        write_archive(self.path, KIND, VERSION, header | self._identity.header(), arrays)
        self.journal.restart(header["token"])

    def _read(self) -> None:
        self._header, self._arrays = read_archive(self.path, KIND, VERSION)
        whole = {"identity", "key", "counts", "evaluations", "failures"} <= set(self._header)
        if not whole or "history" not in self._arrays:
            raise refusal(self.path, "is damaged: parts are missing")

    def _best_vector(self) -> np.ndarray:
        arrays = self._arrays
        if "archive.rank" in arrays:
            return arrays["archive.points.vector"][arrays["archive.rank"].argmin()]
        return arrays["best.vector"]


def _locked(path: Path) -> Any:
    """A lock on a file beside the checkpoint, which the system releases if the process dies."""
    if jax.process_index():  # The processes of one run all read the file, and the first writes it.
        return None
    import filelock  # Here, because it is slow to import.

    lock = filelock.FileLock(f"{os.path.realpath(path)}.lock", blocking=False, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"Checkpoint {path} is in use by another run, or by an Optimizer that was not closed. "
            "Give each run a file of its own."
        ) from None
    except (OSError, NotImplementedError):  # A read-only folder, or a file system without locks.
        return None
    return lock
