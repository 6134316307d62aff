"""Saving a run, and refusing to resume it on another problem."""

import hashlib
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from gpso_jax.algorithms.base import Settings
from gpso_jax.engine.run import Run
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import Opaque
from gpso_jax.storage.archive import read_archive, write_archive
from gpso_jax.storage.migrations import FORMAT_1_IDENTITY, from_format_1

KIND, VERSION = "checkpoint", 2
_NEEDED = {"history", "best.vector"}


class Saved(NamedTuple):
    """What a checkpoint holds beside the run's arrays."""

    counts: tuple[int, int] | None
    evaluations: int
    failures: int


class Sizes(NamedTuple):
    """What sets the shapes of a run's arrays, beside the problem and the solver."""

    population: int
    lanes: int
    counts: tuple[int, int]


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
        self.path = Path(path)
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint {self.path} must be a file in a folder that exists.")
        space, self._version = problem.space, VERSION
        labels = _plain(label for slot in space.slots for label in slot.labels or ())
        self._key = np.asarray(key).tolist()
        self._identity = {
            "precision": str(problem.dtype),
            "problem shape (the variables)": space.describe(),
            "sense (minimise or maximise)": "maximize" if problem.maximize else "minimize",
            "algorithm": f"{solver.options()}",
            "problem shape (the constraints)": None if problem.host else list(sizes.counts),
            "population": sizes.population,
            "number of lanes": sizes.lanes,
            "setting of autodiff": problem.autodiff,
            "set of hyperparameters of the algorithm": _digest(solver),
            "problem's bounds": _digest((space.lower, space.upper, space.tables, *labels)),
            "problem's tolerance": _digest(problem.tolerance),
            "problem's args": _digest((problem.functions, *_plain(problem.functions.constants))),
        }

    def save(self, run: Run, history: np.ndarray, saved: Saved) -> None:
        """Replace the file, atomically."""
        header = {"identity": self._identity, "key": self._key, **saved._asdict()}
        arrays = jax.device_get(_named(run))
        write_archive(self.path, KIND, VERSION, header, {**arrays, "history": history})

    def read(self) -> tuple[Saved, dict[str, np.ndarray]] | None:
        """The file's contents, or None if there is no file yet."""
        if not self.path.exists():
            return None
        header, arrays = read_archive(self.path, KIND, VERSION)
        self._version = header["version"]
        if not {"identity", "key", *Saved._fields} <= set(header) or not set(arrays) >= _NEEDED:
            raise self._refusal("is damaged: parts are missing")
        for name, wanted in self._identity.items():
            found = (FORMAT_1_IDENTITY | header["identity"]).get(name)
            if found != wanted:
                raise self._refusal(
                    f"comes from a different {name}: it has {str(found)[:200]}, "
                    f"and this run has {str(wanted)[:200]}"
                )
        if header["key"] != self._key:
            message = f"Checkpoint {self.path} was started with another key; resuming that run."
            warnings.warn(message, stacklevel=callers_level())
        counts = header["counts"] and (header["counts"][0], header["counts"][1])
        return Saved(counts, header["evaluations"], header["failures"]), arrays

    def restore(self, start: Callable[[Any], Run], arrays: dict[str, np.ndarray]) -> Run:
        """The saved run. `start(vectors)` gives a new one of the same form, from those points."""
        fresh = start(None)
        wanted = _named(fresh)
        if self._version == 1:
            arrays = from_format_1(arrays, _named(start(arrays["best.vector"][None])))
        leaves = []
        for name, leaf in wanted.items():
            # The new call's number of iterations holds, so a finished run can be extended.
            found = leaf if name.endswith("swarm.iterations") else arrays.get(name)
            if found is None or (found.shape, found.dtype) != (leaf.shape, leaf.dtype):
                raise self._refusal(f"does not fit this problem and algorithm at {name}")
            leaves.append(found)
        return replace(
            jax.tree.unflatten(jax.tree.structure(replace(fresh, x0=None)), leaves), x0=fresh.x0
        )

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"Checkpoint {self.path} {cause}. It was left untouched; remove it or choose another "
            "path to start anew."
        )


def _named(run: Run) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(replace(run, x0=None))
    }


def _plain(constants: Iterable[Opaque | None]) -> list[np.ndarray]:
    """Texts and flags as bytes. Other objects have no form that is the same in every process."""
    values = [constant.value for constant in constants if constant is not None]
    texts = [ascii(str(value)) for value in values if isinstance(value, str | bool)]
    return [np.frombuffer(text.encode(), np.uint8) for text in texts]


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        digest.update(array.astype("<c16" if array.dtype.kind == "c" else "<f8").tobytes())
    return f"digest {digest.hexdigest()[:16]}"
