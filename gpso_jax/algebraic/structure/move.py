"""A move proposes starting points, and follows them up."""

from collections.abc import Generator

import numpy as np

from gpso_jax.algebraic.structure.explorer import Explorer
from gpso_jax.algebraic.structure.highs import Found, Mixed
from gpso_jax.algebraic.structure.local import Manner
from gpso_jax.algebraic.structure.propagation import Box

Steps = Generator[Mixed, Found, None]
"""A move yields each mixed-integer program, so that others can go on while it is solved."""


class Move:
    """One way to find new points, with its own accounts."""

    def __init__(self, explorer: Explorer) -> None:
        self.explorer = explorer
        self.calls = self.wins = 0
        self.charged = 0.0
        """Its work, less a discount for winning. The move with the least goes next."""
        self.expected = 0.0
        """The work that its next program is likely to take."""
        self.share = 0.5
        """Of the integers, that a neighbourhood leaves free."""

    @property
    def ready(self) -> bool:
        """Whether it applies now."""
        return bool(self.explorer.elite.points)

    def steps(self) -> Steps:
        """Make the move once."""
        raise NotImplementedError

    def neighbourhood(self, x: np.ndarray) -> Box:
        """The variables' bounds, with all but a cluster of the integers fixed as in a point."""
        explorer = self.explorer
        free = explorer.nearby.cluster(explorer.integers, self.share)
        return explorer.holding(np.setdiff1d(explorer.integers, free), x)

    def resize(self, searched: bool) -> None:
        """Widen the next neighbourhood if this one was searched to its end, and else narrow it."""
        self.share = min(1.0, self.share * (1.15 if searched else 0.7))

    def random_point(self) -> np.ndarray:
        """Uniform, or near the lower bounds, or the file's start with other magnitudes."""
        explorer, rng = self.explorer, self.explorer.rng
        low, high = explorer.focus
        drawn = low + (high - low) * rng.random(len(low)) ** rng.choice([1, 1, 3, 8])
        if explorer.start is None or rng.random() < 0.75:
            return drawn
        scaled = explorer.start * np.exp(rng.choice([0.2, 1]) * rng.normal(size=len(low)))
        return np.clip(np.where(explorer.start == 0, drawn, scaled), *explorer.bounds)

    def shaken(self, point: np.ndarray) -> np.ndarray:
        """A point with a cluster of its nonlinear variables drawn anew."""
        explorer, x = self.explorer, point[: self.explorer.model.size].copy()
        among = explorer.whole.free[explorer.whole.curved]
        own = explorer.nearby.cluster(among, 0.03 * 20 ** explorer.rng.random())
        x[own] = self.random_point()[own]
        return x

    def inset(self, x: np.ndarray) -> np.ndarray | None:
        """Half of the time, how far the variables are to keep off their lower bounds at first."""
        rng, scale = self.explorer.rng, self.explorer.scale(x[: self.explorer.model.size])
        if rng.random() < 0.5:
            return None
        depth = rng.uniform(-3, -1)  # The deeper, the fewer.
        return (
            10**depth
            * scale
            * rng.random(len(scale))
            * (rng.random(len(scale)) < 10 ** (-2 - depth))
        )


class Shake(Move):
    """A local search from a random point, or from a good one with a part drawn anew."""

    @property
    def ready(self) -> bool:
        explorer = self.explorer
        visits, points = explorer.visits, explorer.elite.points
        open_ones = (visits.assignment(point.columns) not in visits.settled for point in points)
        return not len(explorer.integers) or any(open_ones)

    def steps(self) -> Steps:
        explorer, rng, x = self.explorer, self.explorer.rng, self.random_point()
        if explorer.start is not None and not self.calls:
            x = explorer.start.copy()
        if explorer.elite.points:
            base = explorer.elite.draw().columns
            x = self.shaken(base) if self.calls and rng.random() < 0.8 else x
            x[explorer.integers] = base[explorer.integers]
        manner = Manner(rng.choice([0.03, 0.1, 0.3]), rng.choice([1, 10, 100]))
        explorer.follow(x, manner, self.inset(x) if self.calls else None)
        yield from ()
