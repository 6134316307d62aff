"""One search, from a problem with several objectives to its front."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from gpso_jax.problem.objectives import Objectives
from gpso_jax.problem.problem import Problem
from gpso_jax.run.front import Front
from gpso_jax.run.options import (
    NOT_FOR_A_FRONT,
    Options,
    check_names,
    check_suits_a_front,
    parameters_of,
)
from gpso_jax.run.starting import search


def pareto(
    fun: Callable[..., Any],
    space: Any,
    *,
    key: Any,
    points: int = 100,
    max_evaluations: int | None = None,
    maximize: bool | Sequence[bool] = False,
    names: Sequence[str] | None = None,
    population: int | None = None,
    iterations: int | None = None,
    x0: Any = None,
    known: Any = None,
    time_limit: float | None = None,
    callback: Callable[[Front], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Front:
    """Find the best trade-offs among 2 to 5 objectives.

    The arguments that are not listed here are those of `minimize`, and `options` go to `Problem`.
    It works under `jit` and `vmap` as `solve` does.

    Args:
        fun: Gives a list or an array of objectives, or an `Evaluation` whose value is one.
        points: The most points to return.
        maximize: Whether larger is better, for all objectives or for each.
        names: What tables and plots call the objectives. If `fun` gives a dict, a named tuple or a
            Series, they are looked up there.
        population: How many new points a step breeds, beside those of its local searches.
        iterations: Steps after the starting points; 200 if there is no `max_evaluations`.

    Raises:
        Interrupted: On Ctrl-C, with the front so far in its `result`.

    >>> from gpso_jax import Integer
    >>> front = pareto(lambda n: [n, (n - 2) ** 2], Integer(0, 5), key=0, max_evaluations=50)
    >>> front.fun.tolist()
    [[0.0, 4.0], [1.0, 1.0], [2.0, 0.0]]
    """
    of_run = Options.among(locals())
    check_suits_a_front("pareto", options)
    options = {name: value for name, value in options.items() if name not in NOT_FOR_A_FRONT}
    check_names(
        options, parameters_of(Problem, pareto) - {"fun", "space", "options", *NOT_FOR_A_FRONT}
    )
    # The local searches always take differences, which `autodiff` allows but does not demand.
    problem = Problem(fun, space, **options).changed(autodiff=False)
    return search(problem.with_objectives(Objectives.of(names, maximize)), key, of_run)
