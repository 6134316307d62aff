"""From a file to a checked answer: what `gpso solve` and `gpso STUB -AMPL` have in common."""

import time
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpso_jax.algebraic.nl.build import to_problem
from gpso_jax.algebraic.nl.model import TOLERANCE, Model, Verdict
from gpso_jax.algebraic.nl.reader import read_model
from gpso_jax.algebraic.nl.source import ModelError
from gpso_jax.cli.options import Settings
from gpso_jax.cli.process import BadInput
from gpso_jax.cli.search import search
from gpso_jax.cli.size import check_size
from gpso_jax.run.result import Interrupted, Status

_WINDING_UP = 0.2, 0.15
"""What a time limit keeps for the last step, the check and the output: seconds, and a share of the
time that the model took to prepare."""

_WORST = 5

_ENDINGS = {
    Status.TIME_LIMIT: "The time limit ended the search.",
    Status.MAX_EVALUATIONS: "The limit on evaluations ended the search.",
    Status.INTERRUPTED: "The search was interrupted.",
}


class Answer(NamedTuple):
    """The best point of a search, judged on the model as its file states it."""

    model: Model
    x: np.ndarray
    verdict: Verdict
    status: Status
    evaluations: int
    assumptions: tuple[str, ...]
    out_of_time: bool
    at_limit: tuple[str, ...] = ()
    """The variables that lie on a limit which the search assumed."""

    @property
    def message(self) -> str:
        """The outcome in words. A search proves nothing, and these claim nothing."""
        if self.verdict.feasible:
            ending = _ENDINGS.get(self.status, "More search was unlikely to pay.")
            doubt = "A better point may exist."
            if self.at_limit:
                doubt += (
                    f" The model may be unbounded: {', '.join(self.at_limit[:_WORST])} reached a "
                    "limit that the search assumed for lack of a bound."
                )
            return f"Found a feasible point. {ending} {doubt}"
        if self.status == Status.NO_FINITE_VALUE:
            return "No feasible point was found: the model was undefined at every point tried."
        ending = _ENDINGS.get(Status.TIME_LIMIT if self.out_of_time else self.status, "")
        found = "No feasible point was found, though one may exist. This one came closest."
        return f"{found} {ending}".rstrip()

    def worst(self) -> list[tuple[str, float]]:
        """The constraints and bounds that are missed by most, with the amounts."""
        names = self.model.row_names + tuple(f"bounds of {n}" for n in self.model.variable_names)
        misses = np.concatenate([self.verdict.rows, self.verdict.variables])
        order = np.argsort(-misses, kind="stable")[:_WORST]
        return [(names[i], float(misses[i])) for i in order if misses[i] > TOLERANCE]


def find_answer(path: Path, settings: Settings, began: float) -> Answer:
    """Read and search a model. The time limit counts from `began`."""
    limit, opened = settings.time_limit, time.monotonic()
    try:
        if limit is not None:
            check_size(path, limit)
        model = read_model(path)
    except ModelError as error:
        raise BadInput(str(error)) from None
    # A search ends up on the very edge of its tolerance, where the check could round the other way.
    problem = to_problem(model, 0.9 * TOLERANCE)
    kept = _WINDING_UP[0] + _WINDING_UP[1] * (time.monotonic() - opened)
    deadline = None if limit is None else began + limit - kept
    try:
        result = search(
            problem,
            seed=settings.seed,
            deadline=deadline,
            progress=settings.progress,
            lanes=settings.lanes,
            max_evaluations=settings.max_evaluations,
        )
        status = Status(int(result.status))
    except Interrupted as interruption:
        result, status = interruption.result, Status.INTERRUPTED
        if not result.nfev:
            raise
    x = np.asarray(result.x, np.float64) + 0.0  # No negative zeros.
    verdict = model.check(x)
    if verdict.feasible != bool(result.feasible):  # The check has the last word.
        status = Status.PATIENCE if verdict.feasible else Status.NO_FEASIBLE_POINT
    late = deadline is not None and time.monotonic() >= deadline
    assert problem.algebra is not None
    at_limit = tuple(compress(model.variable_names, problem.algebra.boxes.at_limit(x)))
    return Answer(model, x, verdict, status, int(result.nfev), problem.assumptions, late, at_limit)
