"""What a sweep returns, with its summary and its file format."""

import json
import os
import platform
from typing import Any

import jax
import jaxlib
import numpy as np

from gpso_jax.problem.pytree import is_traced, pytree, static
from gpso_jax.storage.archive import read_archive, write_archive
from gpso_jax.storage.tree_store import pack, unpack
from gpso_jax.table import Table
from gpso_jax.version import __version__

FORMAT = 1
_PER_RUN = ("fun", "violation", "feasible", "nfev")
_DATA = (*_PER_RUN, "history", "evaluations", "x", "optimum", "key", "hyperparameters")
_NEWER = ("error",)


@pytree
class Sweep:
    """The results of every run of every algorithm on every problem. A pytree."""

    fun: Any
    """The objective at each run's best point, feasible or not: [problem, algorithm, run]."""
    violation: Any
    """The largest constraint violation there."""
    feasible: Any
    nfev: Any
    """The evaluations that each run spent."""
    history: Any
    """The best feasible value after each iteration: [problem, algorithm, run, iteration].

    It is +inf, or −inf when maximising, until a feasible point is found.
    """
    evaluations: Any
    """The number of evaluations that each column of `history` stands for."""
    x: tuple[Any, ...]
    """For each problem, the best points as its own pytree with leading axes [algorithm, run]."""
    optimum: Any
    """Each problem's known optimum, or NaN."""
    key: Any
    """The data of the random key."""
    hyperparameters: tuple[dict[str, Any], ...]
    """The numeric settings of each algorithm."""
    problems: tuple[str, ...] = static()
    algorithms: tuple[str, ...] = static()
    maximize: tuple[bool, ...] = static()
    settings: str = static()
    """JSON: the size of the sweep, its precision and the algorithms' other options."""
    origin: str | None = static(None)
    """JSON: the versions and the device that computed a loaded sweep. None for a fresh one."""
    error: Any = None
    """The standard error of `fun` if any problem is stochastic. It is 0 for the others."""

    def __repr__(self) -> str:
        shape = getattr(self.fun, "shape", ())
        runs = f", runs={shape[-1]}" if shape else ""
        return f"Sweep(problems={self.problems}, algorithms={self.algorithms}{runs})"

    def solved(self, atol: float = 1e-4, rtol: float = 0.0) -> np.ndarray:
        """Which runs are feasible and miss the optimum by at most `atol` or `rtol`·|optimum|.

        A miss that is mere rounding, 4 units in the last place, is always allowed. All runs are
        False for a problem whose optimum is unknown.
        """
        check_concrete(self)
        if not (atol >= 0 and rtol >= 0):
            raise ValueError(f"atol and rtol must be at least 0, not {atol!r} and {rtol!r}.")
        fun, optimum = np.asarray(self.fun), np.asarray(self.optimum, float)[:, None, None]
        miss = np.where(self.maximize, -1, 1)[:, None, None] * (fun - optimum)
        relative = max(rtol, 4 * float(np.finfo(fun.dtype).eps))
        return np.asarray(self.feasible) & (miss <= np.maximum(atol, relative * abs(optimum)))

    def summary(self, atol: float = 1e-4, rtol: float = 0.0) -> Table:
        """One row for each problem and algorithm.

        `feasible` and `solved` count runs. The statistics cover the feasible runs only, and `sd`
        is the sample standard deviation.
        """
        solved, known = self.solved(atol, rtol), ~np.isnan(np.asarray(self.optimum))
        fun, feasible = np.asarray(self.fun, float), np.asarray(self.feasible)
        nfev = np.asarray(self.nfev)
        return Table(
            {
                "problem": problem,
                "algorithm": algorithm,
                "runs": fun.shape[2],
                "feasible": feasible[p, a].sum(),
                "solved": solved[p, a].sum() if known[p] else None,
                **_statistics(fun[p, a][feasible[p, a]], self.maximize[p]),
                "evaluations": round(nfev[p, a].mean()),
            }
            for p, problem in enumerate(self.problems)
            for a, algorithm in enumerate(self.algorithms)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, with the versions and the device that computed it."""
        check_concrete(self)
        arrays: dict[str, np.ndarray] = {}
        header = {
            "problems": self.problems,
            "algorithms": self.algorithms,
            "maximize": list(map(bool, self.maximize)),
            "settings": json.loads(self.settings),
            "origin": _origin(self.fun) if self.origin is None else json.loads(self.origin),
            "layout": {name: pack(getattr(self, name), name, arrays) for name in _DATA + _NEWER},
        }
        write_archive(path, "sweep", FORMAT, header, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Sweep":
        """Read a saved sweep. Its arrays are NumPy's, so they keep their precision."""
        header, arrays = read_archive(path, "sweep", FORMAT)
        try:
            layout = dict.fromkeys(_NEWER) | header["layout"]
            fields = {name: unpack(layout[name], arrays) for name in _DATA + _NEWER}
            fields |= {name: tuple(header[name]) for name in ("problems", "algorithms", "maximize")}
            fields |= {name: json.dumps(header[name]) for name in ("settings", "origin")}
            sweep = cls(**fields)
            sweep._check_shapes()
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            message = f"Cannot read {path} as a sweep: it is damaged ({error!r})."
            raise ValueError(message) from error
        return sweep

    def _check_shapes(self) -> None:
        shape = (len(self.problems), len(self.algorithms), self.fun.shape[2])
        if (
            any(getattr(self, name).shape != shape for name in _PER_RUN)
            or np.shape(self.error) not in ((), shape)
            or self.history.shape != (*shape, len(self.evaluations))
            or {len(self.x), len(self.optimum), len(self.maximize)} != {shape[0]}
        ):
            raise ValueError("the shapes of the arrays disagree")


def check_concrete(sweep: Sweep) -> None:
    """Refuse a sweep that is still being traced."""
    if is_traced(sweep):
        raise TypeError("This needs a sweep's values: return the sweep from jax.jit first.")


def _statistics(values: np.ndarray, maximize: bool) -> dict[str, float | None]:
    if not len(values):
        return dict.fromkeys(("best", "median", "mean", "worst", "sd"))
    low, high = values.min(), values.max()
    # Scaling by a power of two is exact, and keeps squares of huge or tiny values in range.
    exponent = np.frexp(abs(values).max())[1]
    scaled = np.ldexp(values, -exponent)
    offsets = scaled - scaled[0]  # So that equal values have a deviation of exactly 0.
    return {
        "best": high if maximize else low,
        "median": np.median(values),
        "mean": np.ldexp(scaled[0] + offsets.mean(), exponent),
        "worst": low if maximize else high,
        "sd": np.ldexp(offsets.std(ddof=1), exponent) if len(values) > 1 else None,
    }


def _origin(array: Any) -> dict[str, Any]:
    device = next(iter(array.devices())) if isinstance(array, jax.Array) else jax.devices()[0]
    return {
        "versions": {
            "gpso_jax": __version__,
            "jax": jax.__version__,
            "jaxlib": jaxlib.__version__,
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.device_count(device.platform),
    }
