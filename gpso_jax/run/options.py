"""The options of one run, as every entry point hands them on, and their checks."""

import inspect
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.problem.pytree import is_numeric, is_traced

_NEED_PYTHON = ("time_limit", "callback", "progress", "checkpoint", "executor", "workers", "known")
_LEAST_COUNTS = {"iterations": 0} | dict.fromkeys(
    ("population", "lanes", "max_evaluations", "callback_every", "workers", "points"), 1
)
_SCIPY_NAMES = {
    "seed": "key",
    "rng": "key",
    "maxiter": "iterations",
    "maxfev": "max_evaluations",
    "popsize": "population",
    "method": "algorithm",
    "disp": "progress",
}

_LIMITS = "Stop it by max_evaluations=, time_limit= or callback=."
NOT_FOR_A_FRONT = {
    "algorithm": "The algorithms rank points by one value, and a front has a method of its own.",
    "lanes": "For larger batches, raise population=.",
    "target": f"A front has no one value to reach. {_LIMITS}",
    "patience": f"A front has no one best point. {_LIMITS}",
    "optimum": "A front has no one optimal value.",
    "stochastic": "It would keep the points that were lucky. Average over fixed samples in fun.",
}
_UNSET = {"lanes": 1, "stochastic": False}


@dataclass(frozen=True)
class Options:
    """`solve` and `pareto` say what each means."""

    algorithm: Any = None
    population: int | None = None
    lanes: int = 1
    points: int = 100
    iterations: int | None = None
    max_evaluations: int | None = None
    x0: Any = None
    known: Any = None
    target: Any = None
    patience: Any = None
    time_limit: float | None = None
    callback: Callable[[Any], Any] | None = None
    callback_every: int = 1
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    executor: Any = None
    workers: int | None = None
    devices: Sequence[Any] | None = None
    began: float = field(default_factory=lambda: time.monotonic())
    """When the user's call began, on the clock of `time.monotonic`."""

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Those that are among the arguments of an entry point."""
        return cls(**{k: v for k, v in arguments.items() if k in cls.__dataclass_fields__})

    @property
    def deadline(self) -> float:
        """When the time limit is reached, on the clock of `time.monotonic`."""
        return self.began + (np.inf if self.time_limit is None else self.time_limit)

    def checked(self, problem: Problem, traced: bool = False) -> "Options":
        """The options with plain integers for their counts. Refuses all that cannot work."""
        target, seconds = self.target, self.time_limit
        if target is not None and not (
            is_numeric(target) and not np.ndim(target) and (is_traced(target) or target == target)
        ):
            raise ValueError(f"target must be a number, not {target!r}.")
        if seconds is not None and not (is_numeric(seconds) and seconds >= 0):
            raise ValueError(f"time_limit must be a number of seconds ≥ 0, not {seconds!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, not {self.callback!r}.")
        self._check_where_calls_run(problem)
        for name in _NEED_PYTHON if traced else ():
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise ValueError(f"{name}= needs Python between steps, so not jit or vmap.")
        least = _LEAST_COUNTS | ({} if is_traced(self.patience) else {"patience": 1})
        optional = {name for name in least if self.__dataclass_fields__[name].default is None}
        given = [name for name in least if getattr(self, name) is not None or name not in optional]
        counts: Any = {name: count_of(name, getattr(self, name), least[name]) for name in given}
        return replace(self, **counts)

    def _check_where_calls_run(self, problem: Problem) -> None:
        for name in ("executor", "workers"):
            if getattr(self, name) is not None and not problem.host:
                raise ValueError(f"{name}= needs host=True. For a traced function, use devices=.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {self.executor!r}."
            )
        if callable(self.workers) or hasattr(self.workers, "submit"):
            raise TypeError("workers= is a number of calls. Pass a pool as executor=.")
        if self.devices is not None and problem.host:
            raise ValueError("devices= needs a traced function. With host=True, use workers=.")
        if self.devices is not None and self.known is not None:
            raise ValueError("known= evaluates one point at a time, so not with devices=.")


def check_suits_a_front(caller: str, options: dict[str, Any]) -> None:
    """Refuse the options that have no meaning for several objectives."""
    for name, reason in NOT_FOR_A_FRONT.items():
        if (value := options.get(name)) is not None and value is not _UNSET.get(name):
            raise TypeError(f"{caller} takes no {name}=. {reason}")


def parameters_of(*functions: Any) -> set[str]:
    """The names of the functions' arguments."""
    return {name for each in functions for name in inspect.signature(each).parameters}


def check_names(options: dict[str, Any], known: set[str]) -> None:
    """Refuse an unknown option, with our word for it if it is SciPy's."""
    for name in options.keys() - known:
        hint = _SCIPY_NAMES.get(name)
        advice = f"Use {hint}=." if hint in known else f"The options are {sorted(known)}."
        raise TypeError(f"Unknown option {name!r}. {advice}")
