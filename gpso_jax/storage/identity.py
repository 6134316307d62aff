"""What makes a run the same run, so that a checkpoint is never resumed on another."""

import hashlib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gpso_jax.problem.arguments import Arguments
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_numeric
from gpso_jax.problem.tracing import trace
from gpso_jax.problem.tracing.programs import constants, equations
from gpso_jax.problem.tracing.readings import Readings, digest
from gpso_jax.version import __version__

_FORMAT_1 = {"setting of stochastic": False, "number of lanes": 1}
"""What format 1 left unsaid about a run."""
_SUBJECTS = {
    "algorithm": "algorithm, or other hyperparameters",
    "objectives": "list of objectives",
    "labels": "problem's labels",
    "args": "problem's args",
    "constraints": "problem's args or limits of constraints",
}


class Identity:
    """The problem and the algorithm of a run, in a form that a later process can compare.

    A difference in what the user passed is refused. One in what a host function finds by itself is
    only warned of, because it may be a delay or the name of a log. Whatever changes during the
    run, such as a counter, is left out. So is a `Hybrid`'s `polish`, which the budget may choose.

    `batch` is a number of points that vectorized, traced functions are known to accept, and
    `counts` are their numbers of constraints. A front has None for its `algorithm`.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Any,
        lanes: int = 1,
        batch: int = 1,
        counts: tuple[int, int] = (0, 0),
    ) -> None:
        self._problem, self._algorithm = problem, algorithm
        space, objectives = problem.space, problem.objectives
        labels = [label.value for slot in space.slots for label in slot.labels or ()]
        self._entries = {
            "precision": str(problem.dtype),
            "problem shape (the variables)": space.describe(),
            "sense (minimise or maximise)": sense_of(
                objectives.maximize if objectives else [problem.maximize]
            ),
            "problem shape (the constraints)": None if problem.host else list(counts),
            "number of lanes": lanes,
            "setting of stochastic": problem.stochastic,
            "setting of autodiff": problem.autodiff,
            "problem's bounds": _numbers((space.lower, space.upper, space.tables, _texts(labels))),
            "problem's tolerance": _numbers(problem.tolerance),
        }
        self._program = {} if problem.host else _program(problem, batch)
        given, found = self._read()
        self._given, self._found, self._unread = given.digests, found.digests, given.unread
        self._given.pop("algorithm.polish", None)
        if not problem.host:
            trace.current(problem.functions, space)  # Another trace shows what tracing changes.
            self._forget_changes()

    def header(self) -> dict[str, Any]:
        """Entries for a checkpoint's header, as plain JSON values."""
        if self._problem.host:
            self._forget_changes()
        readings = {"given": self._given, "found": self._found, "program": self._program}
        return {"identity": dict(self._entries), **readings}

    def check(self, header: dict[str, Any], path: Path) -> None:
        """Refuse the header of another run with a `ValueError`, and warn of any doubt."""
        saved, is_current = _FORMAT_1 | header["identity"], "given" in header
        wanted = self._entries if is_current else self._entries | self._earlier_entries(saved)
        for name, value in wanted.items():
            if saved.get(name) != value:
                old, new = str(saved.get(name))[:200], str(value)[:200]
                cause = f"comes from a different {name}: it has {old}, and this run has {new}"
                raise refusal(path, cause)
        if not is_current:
            return
        for way in _differences(header["given"], self._given):
            subject = next(text for root, text in _SUBJECTS.items() if way.startswith(root))
            raise refusal(path, f"comes from a different {subject}, at {way}")
        changed = _differences(header["program"], self._program)
        if changed and changed[0].startswith("numbers"):
            raise refusal(path, "comes from different functions, or from different data in them")
        doubts = ["was saved with other operations in the functions"] if changed else []
        for way in _differences(header["found"], self._found)[:1]:
            doubts.append(f"was saved with another value of {way}")
        if self._unread:
            doubts.append(f"cannot tell whether {' and '.join(self._unread[:3])} changed")
        if header["program"].keys() != self._program.keys():
            doubts.append(
                "cannot tell whether the functions changed, as they were traced otherwise"
            )
        for doubt in doubts:
            warnings.warn(
                f"Checkpoint {path} {doubt}; resuming. If the functions now give other values, "
                "remove the file.",
                stacklevel=callers_level(),
            )
        # What changed during the earlier run is still free to change.
        self._given = {way: new for way, new in self._given.items() if way in header["given"]}
        self._found = {way: new for way, new in self._found.items() if way in header["found"]}

    def _read(self) -> tuple[Readings, Readings]:
        """Of what the user passed, and of what host functions find by themselves."""
        functions, slots = self._problem.functions, self._problem.space.slots
        given = {
            "algorithm": self._algorithm,
            "objectives": functions.objectives and functions.objectives.given_names,
            "labels": {s.name: [label.value for label in s.labels] for s in slots if s.labels},
            "args": functions.args,
            "constraints": [(r.matrix, r.lower, r.upper, r.args.values) for r in functions.ranges],
        }
        found = {name: getattr(functions, name).value for name in ("fun", "ineq", "eq")}
        found["constraints"] = [(r.fun and r.fun.value, r.args.values) for r in functions.ranges]
        found["args"] = functions.args  # Its functions and methods may read globals.
        return Readings(given), Readings(found if self._problem.host else {}, follow_code=True)

    def _forget_changes(self) -> None:
        given, found = (readings.digests for readings in self._read())
        self._given = {way: old for way, old in self._given.items() if given.get(way) == old}
        self._found = {way: old for way, old in self._found.items() if found.get(way) == old}

    def _earlier_entries(self, saved: dict[str, Any]) -> dict[str, Any]:
        """The algorithm and the `args` as formats 1 and 2 recorded them."""
        functions, options = self._problem.functions, self._algorithm and self._algorithm.options()
        alike = [str(options | {"polish": flag}) for flag in ("False", "True") if options]
        name = saved.get("algorithm")
        limits = [(r.matrix, r.lower, r.upper, _numeric(r.args)) for r in functions.ranges]
        texts = _texts([each.value for each in functions.constants if each is not None])
        return {
            "algorithm": name if name in alike else str(options),
            "set of hyperparameters of the algorithm": _numbers(self._algorithm),
            "problem's args": _numbers((_numeric(functions.arguments), limits, texts)),
        }


def sense_of(maximize: Iterable[bool]) -> str:
    """Whether each objective is minimised or maximised, in one word if all are alike."""
    words = ["maximize" if larger else "minimize" for larger in maximize]
    return ", ".join(words if len(set(words)) > 1 else words[:1])


def refusal(path: Path, cause: str) -> ValueError:
    """The error for a checkpoint that cannot be resumed."""
    return ValueError(
        f"Checkpoint {path} {cause}. It was left untouched; remove it or choose another path to "
        "start anew."
    )


def _differences(saved: dict[str, str], now: dict[str, str]) -> list[str]:
    return [way for way, value in now.items() if saved.get(way, value) != value]


def _program(problem: Problem, batch: int) -> dict[str, str]:
    """Digests of all that tracing fixes, wherever the functions found it."""
    batch = batch if problem.vectorized else 1
    vectors = jax.ShapeDtypeStruct((batch, problem.space.vector_size), problem.dtype)
    program = jax.make_jaxpr(evaluate_traced)(problem.changed(batch_size=None), vectors)
    # Data that was computed on another machine may differ in its last bits.
    with np.errstate(over="ignore"):
        fixed = [
            array.astype(np.float32) if array.dtype.kind == "f" else array
            for array in constants(program)
            if array.dtype.kind in "biufc"
        ]
    operations = " ".join(equation.primitive.name for equation in equations(program))
    tracer = f"JAX {jax.__version__}, gpso_jax {__version__}, batch {batch}"
    return {f"numbers, {tracer}": _numbers(fixed), f"operations, {tracer}": digest(operations)}


def _numbers(tree: Any) -> str:
    """A digest of the numbers in a tree. Saved files hold these, so it must not change."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        total.update(array.astype("<c16" if array.dtype.kind == "c" else "<f8").tobytes())
    return f"digest {total.hexdigest()[:16]}"


def _texts(values: list[Any]) -> list[np.ndarray]:
    """The texts and flags among some values, as numbers."""
    texts = [ascii(str(value)) for value in values if isinstance(value, str | bool)]
    return [np.frombuffer(text.encode(), np.uint8) for text in texts]


def _numeric(arguments: Arguments) -> list[Any]:
    pairs = zip(arguments.data, arguments.constants, strict=True)
    leaves = [datum if constant is None else constant.value for datum, constant in pairs]
    return list(filter(is_numeric, leaves))
