"""The step, driven toward a front: by `solve`'s driver, or as one traced program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from gpso_jax.engine.loop import Rules, Status
from gpso_jax.engine.run import Run
from gpso_jax.problem.answers import ShapeError
from gpso_jax.problem.problem import Problem
from gpso_jax.run.budget import Budget
from gpso_jax.run.driver import Driver
from gpso_jax.run.front import Front, front_of
from gpso_jax.run.spending import Spending
from gpso_jax.run.traced import traced_run
from gpso_jax.search.fronts.objectives import FEWEST


class Request(NamedTuple):
    """The front that the user asked for."""

    points: int
    names: tuple[str, ...] | None
    maximize: tuple[bool, ...]
    """For each objective that there is room for."""
    objectives: int | None
    """How many there are; None until a host function shows it."""

    def front(self, problem: Problem, run: Run, status: Any, **fields: Any) -> Front:
        """The result of a run."""
        count = self.objectives or max(int(run.state.objectives[1]), FEWEST)
        fields["names"] = self.names or tuple(f"f{number + 1}" for number in range(count))
        fields["maximize"] = self.maximize[:count]
        archive = run.state.archive
        return front_of(problem.space, problem.host, archive, run.x0, self.points, status, **fields)


class _Unlisted(Spending):
    def rest(self, saved: Any) -> None:
        """The archive takes only points that its searcher proposed, so no others are listed."""


class FrontDriver(Driver):
    """Carries the search for a front to its end, outside `jit`."""

    reuses_arrays = False  # Ctrl-C makes its result from them.

    def __init__(self, request: Request, *arguments: Any) -> None:
        self.request = request
        super().__init__(*arguments)
        if self.spending is not None:
            self.spending = _Unlisted(*self.spending)

    def repeat(self, show: Callable[[int, Any], None]) -> Status:
        def watch(iteration: int, best: Any) -> None:
            state = self.now.run.state
            fewest, most = np.asarray(state.objectives)
            if fewest < most:
                raise ShapeError(
                    f"fun gave {fewest} objectives at one point and {most} at another."
                )
            if self.watch.progress and best.score.feasible:
                leading = (np.asarray(state.archive.rank) == 0).sum()
                best = f"{min(leading, self.request.points)} points"
            show(iteration, best)

        try:
            return super().repeat(watch)
        except ShapeError as error:
            if "as many inequalities" in str(error):
                carried = 2 * len(self.request.maximize)
                error.add_note(f"{carried} of these inequalities are pareto's own.")
            raise

    def result_at(self, moment: Any, status: Status) -> Any:
        return self.request.front(
            self.problem,
            moment.run,
            status,
            nfev=moment.saved.evaluations,
            nit=max(int(moment.seen.steps) - 1, 0),
            failures=moment.saved.failures,
        )


def traced_front(
    request: Request, problem: Problem, budget: Budget, key: Any, mesh: Mesh | None, probes: int
) -> Front:
    """The whole search inside `jit` or `vmap`. `probes` evaluations have been made before it."""
    rules = Rules(np.int32(budget.iterations), None, None)
    run, _, fields = traced_run(problem, budget, key, rules, mesh, probes)
    return request.front(problem, run, **fields)
