"""Moves that propose points from the relaxation: of the whole model, or of a neighbourhood."""

import numpy as np

from gpso_jax.algebraic.structure.explorer import Explorer
from gpso_jax.algebraic.structure.highs import Mixed, Program
from gpso_jax.algebraic.structure.local import Manner
from gpso_jax.algebraic.structure.move import Move, Steps
from gpso_jax.algebraic.structure.propagation import Box
from gpso_jax.algebraic.structure.relaxation import relaxed
from gpso_jax.algebraic.structure.subproblem import Point

_COARSE, _FINE = 4, 12
"""Tangents for each function. They are worth more where they are all that the relaxation lacks."""


def _relaxed(explorer: Explorer, box: Box, visits: int, grid: int) -> Program:
    """With tangents at the best points, and at so many of the latest."""
    places = [explorer.arguments(point.columns) for point in explorer.elite.points[:3]]
    places += list(explorer.visits.arguments)[::-1][:visits]
    model = explorer.model
    explorer.effort.work += 2500 + model.rows.matrix.nnz / 2
    visited = np.reshape(places, (len(places), len(model.exponents)))
    return relaxed(model, explorer.needed, box, visited, grid)


def _cutoff(explorer: Explorer, point: Point | None) -> float:
    return np.inf if point is None else point.cutoff - explorer.model.rows.offset[0]


class Outer(Move):
    """Outer approximation: the best assignment of the whole relaxation that it has not yet had.

    Its cuts against assignments bind no other move, so on a nonconvex model they are only advice.
    """

    def __init__(self, explorer: Explorer) -> None:
        super().__init__(explorer)
        self.nodes = 1000 if explorer.convex else 20
        self.proposed: list[bytes] = []
        self.exhausted = self.bounding = False
        """Whether its last program had no point, and whether that program had a cutoff."""

    @property
    def ready(self) -> bool:
        return bool(len(self.explorer.integers)) and not self.exhausted

    @property
    def closed(self) -> bool:
        """Whether the relaxation leaves no room for a better point."""
        settled = self.explorer.visits.settled.keys() >= set(self.proposed)
        return self.exhausted and self.bounding and settled

    def steps(self) -> Steps:
        explorer, convex = self.explorer, self.explorer.convex
        if convex and not self.calls:
            self._lay_tangents()
        program = _relaxed(explorer, explorer.root, *((40, _FINE) if convex else (3, _COARSE)))
        program = explorer.visits.excluding(program, explorer.integers, self.proposed)
        cutoff = _cutoff(explorer, explorer.best)
        found = yield Mixed(
            program, explorer.integers, self.nodes, 1e-4 if convex else 0.01, cutoff
        )
        self.exhausted = found.complete and not found.points
        self.bounding = bool(np.isfinite(cutoff))
        if not found.complete and (convex or not found.points):
            self.nodes, self.expected = 3 * self.nodes, 3 * self.expected
        for columns in found.points[:3]:
            self.proposed.append(explorer.visits.assignment(columns))
            explorer.follow(columns, Manner())
            explorer.visit(columns)

    def _lay_tangents(self) -> None:
        """At the optimum without integrality, which is where the others will be near."""
        explorer = self.explorer
        point = explorer.descend(
            explorer.whole, np.mean(explorer.focus, 0), Manner(0.3, iterations=30)
        )
        if point is not None:
            explorer.visit(point.columns)


class Vertex(Move):
    """Without integers: the optimum of the relaxation, and later of one with a tilted cost."""

    @property
    def ready(self) -> bool:
        return not len(self.explorer.integers)

    def steps(self) -> Steps:
        explorer, rng = self.explorer, self.explorer.rng
        program = _relaxed(explorer, explorer.root, 3, _COARSE)
        if self.calls:
            size, scale = explorer.model.size, explorer.scale(explorer.focus.low)
            cost = program.cost * np.exp(0.3 * rng.normal(size=len(program.cost)))
            unit = 1.0 if explorer.best is None else abs(explorer.best.cost) + 1e-3
            tilt = unit * 10 ** rng.uniform(-2, 0.5) / size**0.5
            cost[:size] += tilt * rng.normal(size=size) / scale * explorer.derivatives.curved
            program = program._replace(cost=cost)
        found = yield Mixed(program, explorer.integers, 0, 0.0)
        for columns in found.points:
            explorer.follow(columns, Manner(), self.inset(columns) if self.calls > 1 else None)


class Near(Move):
    """The relaxation near a good point: some integers fixed, and one factor of each product held.

    With those factors fixed it is exact, and finds a change of many integers at once.
    """

    def steps(self) -> Steps:
        explorer, rng, nearby = self.explorer, self.explorer.rng, self.explorer.nearby
        point = explorer.elite.draw()
        x, held = point.columns[: explorer.model.size], nearby.cover()
        if rng.random() < 0.5:
            held = np.setdiff1d(held, nearby.cluster(held, rng.uniform(0.05, 0.5)))
        scale = explorer.scale(x)
        reach = rng.choice([0, 0, 0.03, 0.1, 0.3]) * np.minimum(scale, abs(x) + 0.3 * scale)
        low, high = self.neighbourhood(x)
        low[held], high[held] = np.maximum(low, x - reach)[held], np.minimum(high, x + reach)[held]
        if (box := explorer.narrowed(Box(low, high))) is None:
            self.resize(True)
            return
        visits = explorer.visits
        avoided = list(visits.tried if rng.random() < 0.7 else visits.settled)
        program = _relaxed(explorer, box, *((10, _FINE) if explorer.convex else (0, _COARSE)))
        program = visits.excluding(program, explorer.integers, avoided)
        found = yield Mixed(program, explorer.integers, 50, 1e-3, _cutoff(explorer, point))
        self.resize(found.complete)
        for columns in found.points[:2]:
            explorer.follow(columns, Manner(rng.choice([0.03, 0.2])))
