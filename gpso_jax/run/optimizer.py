"""Ask and tell by single trials."""

import operator
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from gpso_jax.engine.loop import Status
from gpso_jax.engine.run import key_data
from gpso_jax.host.calls import record_told
from gpso_jax.host.points import host_point
from gpso_jax.host.records import TrialRecord
from gpso_jax.problem.caller import callers_level
from gpso_jax.problem.objectives import Objectives
from gpso_jax.problem.problem import Problem, no_function
from gpso_jax.problem.start import starting_vectors
from gpso_jax.run.options import Options, check_names, check_suits_a_front, parameters_of
from gpso_jax.run.result import MESSAGES
from gpso_jax.run.scheduler import Scheduler
from gpso_jax.run.starting import open_session

_OF_SOLVE = {"population", "lanes", "iterations", "max_evaluations", "x0", "known", "target"}
_OF_SOLVE |= {"patience", "time_limit", "checkpoint"}
_OF_CALLS = {"executor", "workers", "devices", "timeout", "retries", "on_error", "vectorized"}
_OF_CALLS |= {"batch_size", "callback", "callback_every", "progress", "autodiff"}


@dataclass(frozen=True)
class Trial:
    """A point that an `Optimizer` wants evaluated."""

    number: int
    """Its place among the run's trials, from 1. It is also its `call` in the log."""
    x: Any = field(compare=False)
    """The point, as a host function would receive it."""
    seed: int | None = None
    """For a stochastic problem, the seed to evaluate it under."""
    key: bytes = field(default=b"", repr=False)
    """The point in a form that tells it from those of other runs."""


class Optimizer:
    """A run in which you evaluate the points: ask for a trial, and tell its value when you have it.

    It has the solver, the log and the checkpoint of `solve`. Any number of trials may be pending,
    and their answers may come in any order. Use it from one thread at a time.

    Args:
        problem: A `Problem`, or just a space. Only its `keep_feasible` constraints are ever called.
        algorithm: None is the recommended solver. Set `max_evaluations` if trials are costly.
        key: A JAX key or an integer seed.
        objectives: The names of 2 to 5 objectives, if there are several. The result is a `Front`.
        options: The limits of `solve`, and its `population`, `lanes`, `x0`, `known` and
            `checkpoint`. With `objectives`, also `points` and `maximize` as for `pareto`. With a
            space, also arguments of `Problem` such as `maximize`, `tolerance` and `stochastic`.

    >>> from gpso_jax import Real
    >>> lab = Optimizer(Real(-5, 5), key=0, max_evaluations=12)
    >>> while not lab.done:
    ...     trial = lab.ask()
    ...     lab.tell(trial, (trial.x - 1) ** 2)
    >>> round(lab.result().x, 3)
    1.0
    """

    def __init__(
        self,
        problem: Any,
        algorithm: Any = None,
        *,
        key: Any,
        objectives: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        for name in options.keys() & _OF_CALLS:
            raise TypeError(f"Optimizer takes no {name}=, since you make the calls. solve does.")
        own = _OF_SOLVE | ({"points"} if objectives is not None else set())
        check_names(options, own | parameters_of(Problem) - {"fun", "space", *_OF_CALLS})
        given = {"algorithm": algorithm} | {
            name: options.pop(name) for name in own & options.keys()
        }
        several = None
        if objectives is not None:
            sense = options.pop("maximize", getattr(problem, "maximize", False))
            several = Objectives.of(objectives, sense, "objectives")
        problem = _as_problem(problem, options)
        if several is not None:
            check_suits_a_front(
                "Optimizer with objectives=", given | {"stochastic": problem.stochastic}
            )
            problem = problem.changed(maximize=False).with_objectives(several)
        session = open_session(problem, key_data(key), Options(**given))
        assert isinstance(session, Scheduler)
        self._run = session
        self._closed = False
        self._run.refill(wait=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        table = self._run.table
        return f"Optimizer({table.evaluations} trials told, {len(table.pending)} pending)"

    @property
    def pending(self) -> list[Trial]:
        """The trials that wait for an answer, the oldest first."""
        return list(map(self._trial, self._run.table.pending.values()))

    @property
    def done(self) -> bool:
        """Whether a limit is met. Pending trials count toward the budget, and can still be told."""
        return bool(self._status())

    def ask(self) -> Trial:
        """The next trial. It is pending until you `tell` its value.

        Raises:
            RuntimeError: A limit is met, or the next point depends on pending trials.
        """
        self._check_open()
        records = [] if self._status() else self._run.take(1, wait=False)
        if records:
            return self._trial(records[0])
        if status := self._status():
            raise RuntimeError(f"There is no trial to give, as `done` says. {MESSAGES[status]}")
        raise RuntimeError(
            f"The next point depends on the {len(self._run.table.pending)} pending trials, so tell "
            "those first. A larger population= or more lanes= allow more trials at a time."
        )

    def tell(self, trial: Trial | int, value: Any) -> None:
        """Answer a pending trial, given as itself or by its number.

        `value` is a number, a list or dict of several objectives, an `Evaluation`, or None if the
        trial gave no value. If it is refused, the trial stays pending.
        """
        self._check_open()
        record = self._pending_record(trial)
        info = record_told(self._run.problem, self._run.table.shapes, record, value)
        self._run.table.answer(record, info)
        self._run.advance()

    def add(self, x: Any, value: Any) -> None:
        """Give the value of a point that was never asked for. It counts as an evaluation."""
        self._check_open()
        run = self._run
        if run.problem.stochastic:
            raise ValueError(
                "add does not go with stochastic=True: one call says little of a mean."
            )
        try:
            (vector,) = starting_vectors(run.problem.space, x)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"add takes one point of the space. {error}".replace("x0", "x")
            ) from None
        record = TrialRecord.at(vector)
        info = record_told(run.problem, run.table.shapes, record, value)
        run.table.issue([record])
        run.table.answer(record, info)
        run.add([record])

    def result(self) -> Any:
        """The `Result` so far, or with several objectives the `Front`."""
        status = self._status()
        waits = self._run.table.pending and status in (Status.MAX_EVALUATIONS, Status.EXHAUSTED)
        return self._run.result(Status.RUNNING if waits else status)

    def close(self) -> None:
        """Save the checkpoint and release its file. `result` and `pending` still work."""
        if not self._closed:
            self._closed = True
            self._run.close()

    def _status(self) -> Status:
        if not self._closed:
            self._run.refill(wait=True)
        late = time.monotonic() >= self._run.options.deadline
        return self._run.status() or (Status.TIME_LIMIT if late else Status.RUNNING)

    def _check_open(self) -> None:
        if self._closed:
            raise RuntimeError("This Optimizer is closed. A new one on its checkpoint goes on.")

    def _trial(self, record: TrialRecord) -> Trial:
        x = host_point(self._run.problem.space, record.vector)
        return Trial(record.number, x, record.seed, record.key)

    def _pending_record(self, trial: Any) -> TrialRecord:
        table = self._run.table
        try:
            number = trial.number if isinstance(trial, Trial) else operator.index(trial)
        except TypeError:
            raise TypeError(
                f"tell takes a trial or its number, not {trial!r}. For your own point, use add."
            ) from None
        if number not in table.pending:
            told = 1 <= number <= table.last_number
            raise ValueError(
                f"Trial {number} {'has been told already' if told else 'is unknown'}. "
                f"The pending trials are {list(table.pending)}."
            )
        record = table.pending[number]
        if isinstance(trial, Trial) and trial.key != record.key:
            raise ValueError(f"Trial {number} is unknown: it comes from another run.")
        return record


def _as_problem(problem: Any, options: dict[str, Any]) -> Problem:
    """A host problem, since its points go to plain Python."""
    if not isinstance(problem, Problem):
        options["host"] = True
        return Problem(no_function, problem, **options)
    if options:
        raise TypeError(f"{sorted(options)} belong to the Problem, which is already built.")
    if problem.space.model is not None:
        raise ValueError("Optimizer does not take a model from a file. Use solve.")
    if problem.timeout is not None or problem.retries:
        message = "Optimizer ignores the problem's timeout= and retries=, since you make the calls."
        warnings.warn(message, stacklevel=callers_level())
    return problem.changed(host=True, autodiff=False)
