"""The search itself: moves take turns by what they earn, and two programs are solved at a time."""

from concurrent.futures import Executor, Future, wait
from typing import NamedTuple

import numpy as np

from gpso_jax.algebraic.structure.explorer import Explorer
from gpso_jax.algebraic.structure.highs import Found
from gpso_jax.algebraic.structure.linearising import Dive, Flip, Pump, Tangent
from gpso_jax.algebraic.structure.local import Manner
from gpso_jax.algebraic.structure.move import Move, Shake, Steps
from gpso_jax.algebraic.structure.relaxing import Near, Outer, Vertex

AT_ONCE = 2
"""Programs in flight. It does not follow the cores, so that a run repeats on any number."""
_EPOCH = 2.5e6
"""The least work without a gain after which the elite is dropped, to get out of its valley."""
_PATIENCE = 60, 12
"""Turns without a gain after which the search rests: fixed, and for each of up to 100 variables
that are integers or act nonlinearly. A small model without integers needs half as many."""
_SMALL = 40
_POLL = 0.05
"""Seconds between looks at the deadline, which HiGHS does not always heed at once."""
_TURN = 300
"""The work of choosing a move."""


class _Pending(NamedTuple):
    due: float
    """When its result is to be read, on the clock of work and not on the real one."""
    move: Move
    steps: Steps
    future: Future[Found]


class Search:
    """Its course depends on its seed alone, until a deadline cuts it short."""

    def __init__(self, explorer: Explorer, executor: Executor) -> None:
        self.explorer, self.executor, self.outer = explorer, executor, Outer(explorer)
        kinds = (Near,) if explorer.convex else (Vertex, Near, Tangent, Flip, Dive)
        self.moves = [self.outer, *(kind(explorer) for kind in (Pump, *kinds, Shake))]
        self.pending: list[_Pending] = []
        self.turns = self.found_in = 0
        """How many moves have been made, and how many had been when the best point was found."""
        self.record = explorer.best
        self.epoch = self.gained = 0.0
        """The work at which the elite was last dropped, and at which it last got a new leader."""

    @property
    def closed(self) -> bool:
        """Whether the model leaves no room for a better point, as far as HiGHS can tell."""
        explorer = self.explorer
        if explorer.best is None or not explorer.best.feasible:
            return False
        return self.outer.closed if len(explorer.integers) else bool(explorer.visits.settled)

    @property
    def resting(self) -> bool:
        """Whether more moves are unlikely to pay."""
        explorer = self.explorer
        hard = (explorer.model.integer[explorer.whole.free] | explorer.whole.curved).sum()
        patience = _PATIENCE[0] + _PATIENCE[1] * min(hard, 100)
        patience //= 1 if len(explorer.integers) or hard > _SMALL else 2
        patience = max(patience, 2 * self.found_in)
        if self.record is None or not self.record.feasible:
            patience *= 3
        return self.closed or self.turns - self.found_in > patience

    def advance(self, work: float) -> None:
        """Go on for about this much work, or until it rests or meets a limit."""
        effort = self.explorer.effort
        until = effort.work + work
        while effort.work < until and not (effort.spent or self.resting):
            self.turn()

    def start_from(self, x: np.ndarray) -> None:
        """Search from a point that was found elsewhere."""
        self.explorer.follow(x, Manner(0.01))
        self._take_stock()

    def turn(self) -> None:
        """Read the program that is due, or else start a move."""
        effort = self.explorer.effort
        busy = [pending.move for pending in self.pending]
        ready = [move for move in self.moves if move.ready and move not in busy]
        first = min(self.pending, key=lambda pending: pending.due, default=None)
        if first is not None and (first.due <= effort.work or len(busy) >= AT_ONCE or not ready):
            while not first.future.done():
                if not effort.seconds_left():
                    return
                wait([first.future], _POLL)
            self.pending.remove(first)
            found, move = first.future.result(), first.move
            effort.work = max(effort.work, first.due + found.work - move.expected)
            move.expected = (move.expected + found.work) / 2 if move.calls > 1 else found.work
            self._resume(move, first.steps, found)
        else:
            move = min(ready, key=lambda move: move.charged)
            self._resume(move, move.steps(), None)
            move.calls, self.turns = move.calls + 1, self.turns + 1
        self._take_stock()
        if effort.work - self.gained > max(_EPOCH, 0.7 * (self.gained - self.epoch)):
            self._drop_elite()

    def _resume(self, move: Move, steps: Steps, found: Found | None) -> None:
        explorer, effort = self.explorer, self.explorer.effort
        before, gains = effort.work, explorer.gains
        effort.work += _TURN
        try:
            task = next(steps) if found is None else steps.send(found)
        except StopIteration:
            pass
        else:
            future = self.executor.submit(task.solve, int(explorer.rng.integers(2**30)), effort)
            move.expected = move.expected or 0.3 * task.nodes * task.program.matrix.nnz + 1
            self.pending.append(_Pending(effort.work + move.expected, move, steps, future))
        if won := explorer.gains > gains:
            move.wins, self.gained = move.wins + 1, effort.work
        standing = 0.3 + move.wins / (1 + sum(other.wins for other in self.moves))
        work = effort.work - before + (0 if found is None else found.work)
        move.charged += work / standing * (0.3 if won else 1)

    def _take_stock(self) -> None:
        best = self.explorer.best
        if best is not None and best.clearly_beats(self.record):
            self.record, self.found_in = best, self.turns

    def _drop_elite(self) -> None:
        """Start anew, or at times from the best point if the elite has not reached it."""
        explorer = self.explorer
        best, points = explorer.best, explorer.elite.points
        self.epoch = self.gained = explorer.effort.work
        if best is not None and points and not explorer.convex:
            returns = best.clearly_beats(points[0]) and explorer.rng.random() < 0.4
            explorer.elite.points = [best] if returns else []
