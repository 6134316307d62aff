"""What a run returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import Run
from gpso_jax.host.points import host_point
from gpso_jax.problem.order import in_written_order, order_of
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced, pytree
from gpso_jax.table import Table

MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.ITERATIONS: "Made all iterations. Raise iterations= to search longer.",
    Status.MAX_EVALUATIONS: "Spent the evaluation budget. Raise max_evaluations= to search longer.",
    Status.TARGET: "Reached the target.",
    Status.PATIENCE: "The best point stopped improving. Raise patience= to search longer.",
    Status.TIME_LIMIT: "Reached the time limit. Raise time_limit= to search longer.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.NO_FEASIBLE_POINT: (
        "No feasible point was found; x is the one that came closest. Search longer, or check "
        "the constraints and the tolerance."
    ),
    Status.NO_FINITE_VALUE: (
        "No point gave a finite value: all were NaN, infinite or failed. Check the function and "
        "the bounds, or pass a point that works as x0."
    ),
    Status.EXHAUSTED: "The space is exhausted: every point was tried, so x is the best there is.",
    Status.STALLED: (
        "The search only repeated points that it had tried, so the rest of the budget was not "
        "spent. Try another key or algorithm."
    ),
}
_NO_ESTIMATE = np.array(["", " No fresh calls have judged x yet, so fun is NaN."], object)


_EXHAUSTED_WITH_FAILURES = (
    "The space is exhausted: every point was tried, but some calls failed, so a better point may "
    "be among those. The log names them."
)
_METHOD_BYTES = 64
"""The longest name of a method."""


def encoded(method: str) -> np.ndarray:
    """A name as an array, so that results of different methods are pytrees of one structure."""
    return np.frombuffer(method.encode()[:_METHOD_BYTES].ljust(_METHOD_BYTES), np.uint8)


class Reported:
    """What a `Result` and a `Front` derive from their fields."""

    status: Any
    failures: Any
    method_bytes: Any

    @property
    def method(self) -> str:
        """The method that ran, in a few words. For a batch, that of its first run."""
        name = np.asarray(self.method_bytes, np.uint8).ravel()[:_METHOD_BYTES]
        return name.tobytes().decode(errors="ignore").strip()

    @property
    def log(self) -> Table | None:
        """For a host problem outside `jit`, a row for each call. It is no part of the pytree."""
        return vars(self)["_log"].table if "_log" in vars(self) else None

    def _message(self, texts: dict[Status, str]) -> Any:
        status, table = np.asarray(self.status), [texts[each] for each in Status]
        doubtful = (status == Status.EXHAUSTED) & (np.asarray(self.failures) > 0)
        return np.array([*table, _EXHAUSTED_WITH_FAILURES], object)[np.where(doubtful, -1, status)]


@pytree
class Result(Reported):
    """The best point of a run. Under `vmap`, every field gains the batch's axis."""

    x: Any
    """The point, with the structure of the space."""
    fun: Any
    """The objective at `x`, with the user's sign and no penalty."""
    violation: Any
    """The largest violation of a constraint at `x`."""
    feasible: Any
    """Whether `fun` is finite and every constraint holds within the tolerance."""
    status: Any
    """A `Status`; inside `jit` or `vmap`, its number."""
    nfev: Any
    """The evaluations made, of every kind."""
    nit: Any
    """The iterations made after the starting points were evaluated."""
    history: Any
    """The best feasible value after each iteration, infinitely bad until there is one."""
    failures: Any
    """The evaluations that raised and were skipped, or that timed out.

    If the problem is stochastic, also those left out of the means for a NaN or an infinity.
    """
    error: Any = 0.0
    """The standard error of `fun` if the problem is stochastic, else 0. NaN before any estimate."""
    ineq: Any = None
    """The inequalities at `x`, as one flat array."""
    eq: Any = None
    """The same for the equalities."""
    info: Any = None
    """The `info` of the `Evaluation` at `x`."""
    method_bytes: Any = ()
    """`method`, in a form that can leave a jitted function."""

    @property
    def success(self) -> Any:
        """Whether `x` is a usable answer. No search can prove that it is the best there is."""
        return self.feasible

    @property
    def message(self) -> Any:
        """`status` in words, with what to do next; for a batch, an array of them."""
        return self._message(MESSAGES) + _NO_ESTIMATE[np.isnan(self.error).astype(int)]

    def __repr__(self) -> str:
        names = ("x", "fun", "violation", "feasible", "success", "nfev", "nit")
        concrete = all(isinstance(v, jax.Array | np.ndarray | int) for v in (self.status, self.nit))
        if is_traced(self) or not concrete:
            return f"Result({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
        rows = {name: _show(getattr(self, name)) for name in names}
        if np.any(self.error):
            rows = {"x": rows["x"], "fun": rows["fun"], "error": _show(self.error)} | rows
        if np.any(self.failures):
            rows["failures"] = _show(self.failures)
        if np.ndim(self.status):
            rows["status"] = _show(self.status)
        else:
            rows |= {"status": Status(int(self.status)).name, "message": self.message}
        lines = (f"{k:>10}: {v}".replace("\n", "\n" + " " * 12) for k, v in rows.items())
        return "\n".join(["Result", *lines])


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `solve`. The best point so far is in `result`."""

    def __init__(self, result: Any) -> None:
        super().__init__(f"The best point so far is in this exception's .result\n{result!r}")
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return Interrupted, (self.result,)


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def _show(tree: Any) -> str:
    def leaf(value: Any) -> Any:
        if not isinstance(value, jax.Array | np.ndarray | np.generic):
            return value
        array = np.asarray(value)
        return _Text(
            np.array2string(array, separator=", ", threshold=50) if array.ndim else array[()]
        )

    return repr(in_written_order(jax.tree.map(leaf, tree), order_of(tree)))


def result_of(problem: Problem, run: Run, status: Any, **fields: Any) -> Result:
    """The result for a run's best point. Outside a trace this compiles nothing."""
    best, traced = run.best, is_traced((problem, run.best, status))
    constraints = np.zeros(0, problem.dtype) if best.constraints is None else best.constraints
    constraints = (jnp if traced else np).asarray(constraints)
    fields |= {"ineq": constraints[: run.counts[0]], "eq": constraints[run.counts[0] :]}
    if traced:
        error, given = (
            jnp.zeros_like(best.value) if best.error is None else best.error,
            jnp.int32(status),
        )
        # Bad traced bounds became NaN, which a function need not pass on.
        finite = (best.score.cost < jnp.inf) & ~jnp.isnan(problem.space.low).any()
        success = best.score.feasible & finite
        status = jnp.where(success, jnp.int32(status), int(Status.NO_FEASIBLE_POINT))
        status = jnp.where(finite, status, int(Status.NO_FINITE_VALUE))
        if best.error is not None:
            status = jnp.where(jnp.isnan(error), given, status)
        x = problem.space.unflatten(jnp.asarray(best.vector))
        return Result(x, best.value, best.violation, success, status, error=error, **fields)
    best = jax.device_get(best)
    feasible = bool(best.score.feasible)
    fields["error"] = np.zeros_like(best.value)[()] if best.error is None else best.error[()]
    if not feasible and status != Status.RUNNING and not np.isnan(fields["error"]):
        status = Status.NO_FEASIBLE_POINT if best.score.cost < np.inf else Status.NO_FINITE_VALUE
    if problem.host:
        x = host_point(problem.space, np.asarray(best.vector))
    else:
        leaves = problem.space.structure.flatten_up_to(problem.space.unflatten(best.vector))
        x = problem.space.point(jax.device_put(leaves))
    return Result(x, best.value[()], best.violation[()], feasible, Status(status), **fields)
