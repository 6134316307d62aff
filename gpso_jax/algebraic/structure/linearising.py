"""Moves that propose assignments from the linear rows and the tangent planes at one point."""

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.highs import Mixed, Program
from gpso_jax.algebraic.structure.linearisation import Linearisation
from gpso_jax.algebraic.structure.local import Manner
from gpso_jax.algebraic.structure.move import Move, Steps
from gpso_jax.algebraic.structure.propagation import Box
from gpso_jax.algebraic.structure.subproblem import Point

_DEEPEST_DIVE = 25


class _Linearising(Move):
    """Their programs have the free variables of the whole model as their first columns."""

    @property
    def ready(self) -> bool:
        return bool(len(self.explorer.integers)) and super().ready

    @property
    def integers(self) -> np.ndarray:
        return np.searchsorted(self.explorer.whole.free, self.explorer.integers)

    def program(
        self, point: Point, box: Box, cost: float, rows: float, avoided: list[bytes]
    ) -> Program:
        """With these weights on the cost and on the nonlinear rows' misses, in their own units."""
        explorer, sub = self.explorer, self.explorer.whole
        model, x = Linearisation(sub, point), point.columns[: explorer.model.size]
        explorer.effort.work += 2000
        scale = explorer.scale(x)
        unit, row_units = model.units(np.minimum(scale, abs(x) + 0.1 * scale)[sub.free])
        model.gradient *= 100 * cost / min(unit, 10 * abs(point.cost) + 0.01)
        box = Box(box.low[sub.free], box.high[sub.free])
        program = model.program(
            model.values - model.change(x[sub.free]), box, 100 * rows / row_units
        )
        program.columns.high[len(sub.free) :][~sub.nonlinear[model.soft]] = 0
        if not rows:
            program.rows.low[sub.nonlinear], program.rows.high[sub.nonlinear] = -np.inf, np.inf
        return explorer.visits.excluding(program, self.integers, avoided)

    def pulled(self, program: Program, x: np.ndarray, weight: float) -> Program:
        """With the integers' distance from a point added to the cost."""
        explorer, columns = self.explorer, self.integers
        target, low, high = (part[explorer.integers] for part in (x, *explorer.bounds))
        weights = 100 * weight * explorer.rng.uniform(0.7, 1.3, len(columns))
        wide, width = np.flatnonzero(high - low > 1), len(program.cost)
        program.cost[columns] += np.where(high - low > 1, 0, weights * (1 - 2 * (target - low)))
        count = len(wide)  # Each of these is its target plus one new column less another.
        places = (
            np.tile(np.arange(count), 3),
            np.append(columns[wide], width + np.arange(2 * count)),
        )
        rows = sparse.csr_array(
            (np.repeat([1.0, -1.0, 1.0], count), places), (count, width + 2 * count)
        )
        program = program.with_columns(np.tile(weights[wide], 2))
        return program.with_rows(rows, Box(target[wide], target[wide]))

    def point_of(self, columns: np.ndarray) -> np.ndarray:
        sub = self.explorer.whole
        x = sub.template.copy()
        x[sub.free] = columns[: len(sub.free)]
        return x


class Tangent(_Linearising):
    """The best new assignment by the tangent planes at a good point, within move limits."""

    def steps(self) -> Steps:
        explorer, rng, integers = self.explorer, self.explorer.rng, self.explorer.integers
        point = explorer.elite.draw()
        x = point.columns[: explorer.model.size]
        reach = rng.choice([0.05, 0.2, 1]) * explorer.scale(x)
        reach[~explorer.derivatives.curved] = np.inf
        reach[integers] = np.maximum(np.floor(reach[integers]), 1)
        low, high = self.neighbourhood(x)
        box = Box(np.maximum(low, x - reach), np.minimum(high, x + reach))
        program = self.program(point, box, 1, rng.choice([1, 10, 100]), list(explorer.visits.tried))
        found = yield Mixed(program, self.integers, 50, 1e-3)
        self.resize(found.complete)
        for columns in found.points[:2]:
            explorer.follow(self.point_of(columns), Manner())


class Pump(_Linearising):
    """A feasibility pump: a local optimum without integrality, and then an assignment near it."""

    @property
    def ready(self) -> bool:
        return bool(len(self.explorer.integers))

    def relax(self, box: Box, x: np.ndarray) -> Point | None:
        """The point to be rounded."""
        return self.explorer.descend(self.explorer.within(box), x, Manner(0.3, iterations=30))

    def fractions(self, x: np.ndarray) -> np.ndarray:
        """How far each integer lies above a whole number."""
        fractions = x[self.explorer.integers] % 1
        return np.where(np.minimum(fractions, 1 - fractions) > 1e-6, fractions, 0)

    def steps(self) -> Steps:
        explorer, rng = self.explorer, self.explorer.rng
        box, x = None, self.random_point()
        if explorer.start is not None and not self.calls:
            x = explorer.start
        elif explorer.elite.points and rng.random() < 0.8:
            base, self.share = explorer.elite.draw().columns, rng.uniform(0.1, 0.6)
            box, x = explorer.narrowed(self.neighbourhood(base)), self.shaken(base)
        if (point := self.relax(box or explorer.root, x)) is None:
            return
        x = point.columns[: explorer.model.size]
        if explorer.effort.spent or not self.fractions(x).any():
            explorer.follow(x, Manner(0.01))
            return
        weights = rng.choice([0, 1]), rng.choice([0, 1, 10])
        program = self.program(point, explorer.bounds, *weights, list(explorer.visits.settled))
        program = self.pulled(program, x, rng.choice([0.003, 0.03, 0.3]))
        found = yield Mixed(program, self.integers, 20, 0.05)
        for proposed in map(self.point_of, found.points[:1]):
            taken = explorer.model.integer | (rng.random() < 0.3)
            explorer.follow(np.where(taken, proposed, x), Manner())
        if not found.points:
            explorer.follow(x, Manner())


class Dive(Pump):
    """The same, but the integers are first rounded one by one, each with a new local search."""

    def relax(self, box: Box, x: np.ndarray) -> Point | None:
        explorer, rng, size = self.explorer, self.explorer.rng, self.explorer.model.size
        point, by_largest = super().relax(box, x), rng.random() < 0.5
        for _ in range(_DEEPEST_DIVE):
            if point is None or not (fractions := self.fractions(x := point.columns[:size])).any():
                break
            urge = fractions if by_largest else np.minimum(fractions, 1 - fractions)
            chosen = np.argmax(urge * rng.uniform(0.3, 1, len(urge)))
            index, up = explorer.integers[chosen], by_largest or rng.random() < fractions[chosen]
            for upward in (up, not up):
                low, high = np.array(box)[:, :size]
                (low if upward else high)[index] = np.floor(x[index]) + upward
                if (narrowed := explorer.narrowed(Box(low, high))) is not None:
                    point = explorer.descend(explorer.within(narrowed), x, Manner(0.05, 100, 15))
                    if (
                        point is not None
                        and point.violation < 0.01
                        and point.cost < explorer.elite.cutoff
                    ):
                        break
            else:
                return None if explorer.best else point
            assert narrowed is not None
            box = narrowed
        return point


class Flip(_Linearising):
    """One or two integers of a good point changed at random, and the fewest others to match."""

    def steps(self) -> Steps:
        explorer, rng, integers = self.explorer, self.explorer.rng, self.explorer.integers
        point, (low, high) = explorer.elite.draw(), np.array(explorer.bounds)
        x = point.columns[: explorer.model.size]
        chosen = explorer.nearby.cluster(integers, 0)[: rng.integers(1, 3)]
        if len(on := integers[(x > low)[integers]]) and rng.random() < 0.3:
            chosen[0] = rng.choice(on)
        for index in set(chosen.tolist()):
            if x[index] < high[index] and (x[index] == low[index] or rng.random() < 0.5):
                low[index] = x[index] + 1
            else:
                high[index] = x[index] - 1
        program = self.pulled(self.program(point, Box(low, high), 0, 0, []), x, 1)
        found = yield Mixed(program, self.integers, 10, 0.1)
        for proposed in map(self.point_of, found.points[:1]):
            if (
                explorer.visits.assignment(proposed) not in explorer.visits.tried
                or rng.random() < 0.2
            ):
                manner = Manner(rng.choice([0.1, 0.3]))
                explorer.follow(np.where(explorer.model.integer, proposed, x), manner)
