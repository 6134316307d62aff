"""The progress bar, for terminals and notebooks."""

from typing import Any

import jax

from gpso_jax.search.fronts.keeper import ParetoArchive

_ENDLESS = 10**8
"""From a total of this size on, something else will end the run, so no share is shown."""


class Progress:
    """A bar over a `total` of some `unit`, while it is entered. Without a unit it shows nothing."""

    def __init__(self, unit: str | None = None, total: float = _ENDLESS) -> None:
        self.wanted, self._unit, self._total = unit is not None, unit, total
        self._bar: Any = None

    def __enter__(self) -> None:
        if self.wanted:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self._total if self._total < _ENDLESS else None, unit=self._unit)

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, done: int, text: str) -> None:
        """Show how much is done, with a text beside it."""
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(done - self._bar.n)


def standing(keeper: Any, points: int) -> str:
    """What a keeper holds, in a few words. A front has at most `points`."""
    keeper = jax.device_get(keeper)
    if isinstance(keeper, ParetoArchive):
        found, violation = int(keeper.archive.front.sum()), keeper.archive.points.violation.min()
        return f"{min(found, points)} points" if found else f"violation {violation:.3g}"
    best = keeper.best
    return f"best {best.value:.8g}" if best.score.feasible else f"violation {best.violation:.3g}"
