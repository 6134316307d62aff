"""A local search by sequential linear-quadratic programming.

A linear program within move limits gives a step, multipliers and the active rows. Where it stops at
move limits and not at a vertex, Newton's step goes on from there. The merit function is the cost
plus the misses, weighed by the multipliers.
"""

from typing import NamedTuple

import numpy as np

from gpso_jax.algebraic.structure.highs import Program, Simplex, Vertex
from gpso_jax.algebraic.structure.linearisation import Linearisation
from gpso_jax.algebraic.structure.newton import bend, newton
from gpso_jax.algebraic.structure.propagation import Box
from gpso_jax.algebraic.structure.subproblem import Point, Subproblem

_MET = 1e-8
"""The miss at which a row counts as met."""
_STATIONARY = 1e-10
"""The relative gain below which a step is not worth taking."""
_LONGEST = 1e9
"""The move limit of a variable that acts linearly."""
_HIGHEST_PENALTY = 1e5
_LINEAR_PENALTY = 100
"""How much dearer it is to miss a linear row, which one step can always meet."""
_MEMORY = 12
"""So many iterations without progress end a search."""
_CORRECTIONS = 3


class Manner(NamedTuple):
    """How a local search sets out, and when it gives up."""

    radius: float = 0.1
    """The first move limits, as a share of each variable's scale."""
    penalty: float = 10.0
    """The first price of a miss, with the cost and the rows in their own units."""
    iterations: int = 60
    cutoff: float = np.inf
    """It gives up once it is clear that it will cost more."""


class _Plan(NamedTuple):
    """The linear program's step."""

    program: Program
    vertex: Vertex
    step: np.ndarray
    multipliers: np.ndarray
    gain: float
    """In merit, as predicted."""
    limited: np.ndarray
    """Which variables stop at a move limit."""


def descend(sub: Subproblem, x: np.ndarray, scale: np.ndarray, manner: Manner) -> Point | None:
    """The best point on the way down from `x`; None if nothing near `x` is defined."""
    low, high = sub.bounds
    middle = (np.clip(x + scale, low, high) + np.clip(x - scale, low, high)) / 2
    x = np.clip(x, low, high)
    for share in (0, 1e-6, 1e-3, 0.1):  # A bound is often the edge of a logarithm's domain.
        if sub.effort.spent:
            return None
        point = sub.at(x + share * (middle - x))
        if np.isfinite(point.violation):
            return _Descent(sub, point, scale, manner).run() if len(x) else point
    return None


class _Descent:
    def __init__(self, sub: Subproblem, point: Point, scale: np.ndarray, manner: Manner) -> None:
        self.sub, self.here, self.scale, self.manner = sub, point, scale, manner
        self.model, self.simplex = Linearisation(sub, point), Simplex(sub.effort)
        self.limits = np.where(sub.curved, manner.radius * scale, _LONGEST)
        self.penalty, self.damping = manner.penalty, 1e-4
        self.weights, self.last = np.zeros(len(sub.kept)), np.zeros(len(scale))
        self.trail: list[tuple[float, float]] = []

    @property
    def x(self) -> np.ndarray:
        return self.here.columns[self.sub.free]

    def run(self) -> Point:
        sub, model, best = self.sub, self.model, self.here
        for iteration in range(self.manner.iterations):
            if iteration < 3 or iteration % 5 == 0:
                sizes = np.minimum(self.scale, abs(self.x) + 0.1 * self.scale)
                self.unit, self.row_units = model.units(sizes)
                # HiGHS's tolerance on reduced costs is absolute.
                self.magnified = 100 / self.unit * max(1, np.median(sizes))
            prices = self.penalty * self.unit / self.row_units
            prices *= np.where(sub.nonlinear, 1, _LINEAR_PENALTY)
            if sub.effort.spent or (plan := self._plan(prices)) is None:
                break
            left = sub.misses(model.values + model.change(plan.step))
            elastic, owed = bool((left > _MET).any()), prices @ sub.misses(model.values)
            if elastic and prices @ left > 0.9 * owed and self.penalty < _HIGHEST_PENALTY:
                self.penalty *= 5
                if plan.gain < 1e-3 * owed:
                    continue
            if (elastic and plan.gain <= 1e-4 * owed) or self._is_over(plan, elastic):
                break
            curved = iteration >= 2 and plan.limited.any() and not elastic
            point = (self._newton_step(plan) if curved else None) or self._linear_step(plan)
            if point is not None:
                self.here, best = point, min(best, point, key=lambda point: point.rank)
                model.move_to(point)
            elif not (self.limits > 1e-12 * self.scale)[sub.curved].any():
                break
        return self.here if self.here.violation <= _MET else best

    def _plan(self, prices: np.ndarray) -> _Plan | None:
        sub, model, x, (low, high) = self.sub, self.model, self.x, self.sub.bounds
        box = Box(np.maximum(low - x, -self.limits), np.minimum(high - x, self.limits))
        program = model.program(model.values, box, prices)
        program = program._replace(cost=self.magnified * program.cost)
        if (vertex := self.simplex.solve(program)) is None:
            return None
        step, multipliers = vertex.x[: len(x)], vertex.multipliers / self.magnified
        # Powell's weights, kept above zero so that no row drifts unnoticed.
        weights = np.maximum(1.2 * abs(multipliers), self.weights / 2)
        self.weights = np.minimum(np.maximum(weights, 0.02 * self.unit / self.row_units), prices)
        mended = sub.misses(model.values) - sub.misses(model.values + model.change(step))
        gain = self.weights @ mended - model.gradient @ step
        limited = (abs(step) >= (1 - 1e-9) * self.limits) & (x + step > low) & (x + step < high)
        return _Plan(program, vertex, step, multipliers, gain, limited)

    def _is_over(self, plan: _Plan, elastic: bool) -> bool:
        """Whether it has converged, has stalled or cannot reach the cutoff."""
        here, cutoff, size = self.here, self.manner.cutoff, max(abs(self.here.cost), 1e-3)
        self.trail.append((here.cost, (self.sub.misses(self.model.values) / self.row_units).sum()))
        if here.violation <= _MET and plan.gain <= _STATIONARY * size:
            return True
        hope = (
            here.cost + self.model.gradient @ plan.step - 10 * abs(plan.gain) * plan.limited.any()
        )
        settling = not elastic and here.violation < 1e-3 and len(self.trail) > 4
        if settling and hope > cutoff + 1e-3 * abs(cutoff):
            return True
        if len(self.trail) <= _MEMORY:
            return False
        cost, missed = self.trail[-_MEMORY]
        if elastic:
            return self.penalty >= _HIGHEST_PENALTY and self.trail[-1][1] > 0.9 * missed
        return here.feasible and abs(cost - here.cost) < 1e3 * _STATIONARY * size

    def _merit(self, point: Point) -> float:
        if not np.isfinite(point.violation):
            return np.inf
        return point.cost + self.weights @ self.sub.misses(self.sub.values(point))

    def _tried(self, x: np.ndarray) -> tuple[Point, float]:
        """A point, and its gain in merit."""
        point = self.sub.at(np.clip(x, *self.sub.bounds))
        return point, self._merit(self.here) - self._merit(point)

    def _newton_step(self, plan: _Plan) -> Point | None:
        sub, model, x, basic = self.sub, self.model, self.x, plan.vertex.basic
        hessian = sub.curvature(model.slopes, plan.multipliers)
        if not plan.step @ bend(model, hessian, plan.step) > 0.1 * plan.gain:
            return None
        moving, elastics, slacks = np.split(basic, [len(x), len(x) + len(model.soft)])
        active = ~slacks
        active[model.soft[elastics]] = False
        damping = self.damping * self.unit / self.scale**2
        found = newton(model, hessian, damping, x, plan.step, moving | plan.limited, active)
        if found is None:
            self.damping *= 10
            return None
        step, aim = found.step, model.values + model.change(found.step)
        expected = (
            plan.gain - model.gradient @ (step - plan.step) - step @ bend(model, hessian, step) / 2
        )
        point, gain = self._tried(x + step)
        for _ in range(_CORRECTIONS):
            if -np.inf < gain <= 0.7 * expected:
                back = found.correction(sub.values(point) - aim)
                point, gain = self._tried(point.columns[sub.free] + back)
        if not gain > 0.1 * expected > 0:
            self.damping *= 10 if found.share > 0.01 else 1
            return None
        self.damping = max(self.damping / 5, 1e-10) if gain > expected / 2 else self.damping
        # Limits as short as the steps keep the linear program's active rows right.
        shorter = np.clip(abs(step), 0.2 * self.limits, self.limits)
        self.limits = np.where(plan.limited, shorter, self.limits)
        return point

    def _linear_step(self, plan: _Plan) -> Point | None:
        sub, model, here, step = self.sub, self.model, self.here, plan.step
        point, gain = self._tried(self.x + step)
        by_rows = point.cost - here.cost - model.gradient @ step < plan.gain / 2
        if -np.inf < gain < 0.3 * plan.gain and by_rows and sub.nonlinear.any():
            # A second-order correction: the rows as they turned out to be.
            error = np.where(
                sub.nonlinear, sub.values(point) - model.values - model.change(step), 0
            )
            rows = Box(*(np.array(plan.program.rows) - error))
            if (vertex := self.simplex.solve(plan.program._replace(rows=rows))) is not None:
                corrected = self._tried(self.x + vertex.x[: len(step)])
                point, gain = max((point, gain), corrected, key=lambda tried: tried[1])
        ratio = gain / max(plan.gain, 1e-300)
        unseen = abs(plan.gain) < 10 * _STATIONARY * max(abs(here.cost), 1e-3)
        if not (ratio > 0.01 or (unseen and point.violation < here.violation / 2)):
            used = (abs(step) / self.limits)[sub.curved].max(initial=0)
            self.limits = np.where(sub.curved, 0.3 * used * self.limits, self.limits)
            return None
        growth = np.full(len(step), 1.0 if ratio > 0.2 else 0.7)
        growth[plan.limited & (ratio > 0.4)] = 2 if ratio > 0.7 else 1.3
        growth[plan.limited & (step * self.last < 0)] = 0.5  # It swings about its best value.
        self.limits = np.where(sub.curved, np.minimum(growth * self.limits, _LONGEST), _LONGEST)
        self.last = step
        return point
