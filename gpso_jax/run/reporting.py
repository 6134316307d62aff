"""From a run's keeper to the `Result` or `Front` that the user gets."""

import math
import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import Run
from gpso_jax.host.log import Log
from gpso_jax.host.records import keys_of
from gpso_jax.host.trials import TrialTable
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.problem import Problem
from gpso_jax.problem.pytree import is_traced, take
from gpso_jax.run.front import front_of
from gpso_jax.run.options import Options
from gpso_jax.run.plan import has_traced_info
from gpso_jax.run.result import encoded, result_of
from gpso_jax.run.setup import Setup


def report(
    problem: Problem,
    setup: Setup,
    options: Options,
    run: Run,
    status: Any,
    table: TrialTable | None = None,
    most_nfev: int | None = None,
    **fields: Any,
) -> Any:
    """The result of a run. `fields` are its `history`, `nfev` and `nit`, which are not in `run`.

    If `nfev` is traced, `most_nfev` is a bound on it.
    """
    fields["method_bytes"] = encoded(setup.method(problem))
    fields.setdefault("failures", table.failures if table else run.failures)
    result: Any
    if problem.objectives is None:
        result, vectors = result_of(problem, run, status, **fields), run.best.vector
    else:
        del fields["history"]
        count = len(run.keeper.maximize)  # type: ignore[attr-defined]
        problem = problem.with_objectives(problem.objectives._replace(count=count))
        result, vectors = front_of(problem, run, options.points, status, **fields)
    has_ended = is_traced(status) or status not in (Status.RUNNING, Status.INTERRUPTED)
    if has_traced_info(problem) and has_ended:
        left = (options.max_evaluations or math.inf) - (most_nfev or result.nfev)
        result = _with_traced_info(problem, result, left)
    elif table is not None and table.infos:
        infos = [table.infos.get(key) for key in keys_of(np.atleast_2d(vectors))]
        result = replace(result, info=infos if problem.objectives else infos[0])
    if table is not None:
        vars(result)["_log"] = Log(problem, table)
    return result


def _with_traced_info(problem: Problem, result: Any, evaluations_left: float) -> Any:
    """The result with the `info` of one more evaluation at each of its points."""
    count = 1 if problem.objectives is None else len(result.fun)
    if count > evaluations_left:
        warnings.warn(
            f"The info of a traced function takes {count} more evaluations than the search, and "
            "max_evaluations leaves no room for them, so info is None.",
            stacklevel=callers_level(),
        )
        return result
    if problem.objectives is None:
        info = problem.evaluate(result.x).info
    elif is_traced(result.fun):
        info = jax.vmap(lambda x: problem.evaluate(x).info)(result.x)
    else:
        info = [problem.evaluate(take(result.x, row)).info for row in range(count)]
    return replace(result, info=info, nfev=result.nfev + count)
