"""The progress bar, for terminals and notebooks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_ENDLESS = 10**8
"""From this many iterations on, something else will end the run, so no share is shown."""


@contextmanager
def progress_bar(wanted: bool, iterations: int) -> Iterator[Callable[[int, Any], None]]:
    """Gives a function that shows an iteration and its best point, or a text."""
    if not wanted:
        yield lambda iteration, best: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=iterations if iterations < _ENDLESS else None, unit="it") as bar:

        def show(iteration: int, best: Any) -> None:
            bar.set_postfix_str(best if isinstance(best, str) else _text(best), refresh=False)
            bar.update(iteration - bar.n)

        yield show


def _text(best: Any) -> str:
    return f"best {best.value:.8g}" if best.score.feasible else f"violation {best.violation:.3g}"
