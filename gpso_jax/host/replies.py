"""What a worker sends back for one call: a value or an exception, and the call's duration."""

import pickle
import time
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any

import cloudpickle

Job = Callable[[], Any]


class CallTimeout(Exception):
    """A call took longer than its timeout. With `ended=False` it could not be ended in time."""

    def __init__(self, timeout: float, ended: bool = True) -> None:
        super().__init__(timeout)
        self.ended = ended

    def __str__(self) -> str:
        return f"Timed out after {self.args[0]:g} seconds"


class WorkerDied(BrokenExecutor):
    """The process that made a call died."""


@dataclass
class Reply:
    """The end of one call. When it is pickled, its error keeps its type and traceback."""

    value: Any
    error: BaseException | None
    seconds: float = 0.0
    trouble: bool = False
    """Whether the error is no fault of the call, so that it is neither skipped nor retried."""

    @classmethod
    def of_trouble(cls, error: BaseException) -> "Reply":
        """For a call that could not be made, or whose answer could not be sent."""
        return cls(None, error, trouble=True)

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        if error is not None and error.__traceback__ is not None:
            error.add_note(f"In the worker:\n{''.join(traceback.format_exception(error))}")
            error.__traceback__ = None
        if error is None or _survives_pickling(error):
            return Reply, (self.value, error, self.seconds, self.trouble)
        args = error.args if _survives_pickling(error.args) else (str(error),)
        state = {name: part for name, part in vars(error).items() if _survives_pickling(part)}
        return _rebuild_reply, (type(error), args, state, self.seconds, self.trouble)


def make_call(job: Job) -> Reply:
    """Call `job` and time it. `KeyboardInterrupt` and `SystemExit` pass through."""
    began = time.perf_counter()
    try:
        return Reply(job(), None, time.perf_counter() - began)
    except Exception as error:
        return Reply(None, error, time.perf_counter() - began)


def _survives_pickling(original: Any) -> bool:
    """Whether a copy can be made by pickling and, for an exception, has the same message."""
    try:
        copy = pickle.loads(cloudpickle.dumps(original))
        return not isinstance(original, BaseException) or str(copy) == str(original)
    except Exception:
        return False


def _rebuild_reply(kind: type[Exception], args: Any, state: Any, *fields: Any) -> Reply:
    """Make an exception without its `__init__`, whose parameters need not match its `args`."""
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return Reply(None, error, *fields)
