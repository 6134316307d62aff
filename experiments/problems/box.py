"""A task as a solver meets it: under a condition, with a budget, and with every call recorded."""

import hashlib

import numpy as np

SOLVED = 1e-3
"""The largest gap that counts as a success."""
TOLERANCE = 1e-4
"""How far a point may miss a constraint."""
_NOISE, _FAILING = 1e-3, 0.15
_FORGIVEN = 1e-3
"""How far a loose integration may misjudge a constraint."""


class Spent(Exception):
    """The budget is used up, or the task is solved for good."""


class Box:
    """Noise and failures depend only on the point and the seed, as those of a simulator do."""

    def __init__(self, task, condition, calls, seed):
        # Without noise a later call cannot undo a success, so the run may end there.
        self.until_solved = condition in ("smooth", "digits", "fails")
        self.task, self.condition, self.calls, self.seed = task, condition, calls, seed
        self.rtol = float(condition[4:]) if condition.startswith("rtol") else None
        self.size = len(task.outputs(task.x0))
        self.split = self.size - task.equalities
        self.observed, self.log = {}, []

    def __call__(self, x, repeats_count=False):
        """The outputs as observed. A point that was seen before is free, unless `repeats_count`."""
        task = self.task
        x = np.clip(np.where(task.integer, np.round(x), x), task.lower, task.upper) + 0.0
        point = x.tobytes()
        if repeats_count or point not in self.observed:
            if len(self.log) >= self.calls or (self.until_solved and self._solved()):
                raise Spent
            if point not in self.observed:
                self.observed[point] = self._observe(x)
            self.log.append(point)
        return self.observed[point].copy()

    def _solved(self):
        last = self.value(self.observed[self.log[-1]]) if self.log else np.inf
        close = last - self.task.optimum <= SOLVED * self.task.scale
        return close and self.score(self.calls)["gap"] <= SOLVED

    def _observe(self, x):
        if self.rtol is not None:
            return self.task.outputs(x, self.rtol)
        row = self.task.outputs(x)
        digest = hashlib.shake_128(x.tobytes() + bytes([self.seed])).digest(4 * self.size)
        uniform = np.frombuffer(digest, "<u4") / 2**32
        if self.condition == "noise":
            return row * (1 + _NOISE * (2 * uniform - 1))
        if self.condition == "digits":
            return np.array([float(f"{value:.3e}") for value in row])
        if self.condition == "fails" and uniform[0] < _FAILING and (x != self.task.x0).any():
            return row * np.nan
        return row

    def banded(self, x):
        """The outputs with each equality as an inequality, for solvers that have no equalities."""
        row = self(x)
        return np.hstack([row[: self.split], abs(row[self.split :]) - TOLERANCE])

    def value(self, row):
        """The objective of a feasible row, or else infinity."""
        missed = np.hstack([0, row[1 : self.split], abs(row[self.split :])]).max()
        return row[0] if missed <= TOLERANCE * 1.000001 and np.isfinite(row[0]) else np.inf

    def score(self, calls):
        """How the run stood after so many calls, at the point that its user would have kept."""
        log = self.log[:calls]
        kept = min(log, key=lambda point: self.value(self.observed[point]))
        true = self.task.outputs(np.frombuffer(kept).copy())
        if self.rtol is not None:
            true[1:] -= _FORGIVEN
        return {
            "gap": (self.value(true) - self.task.optimum) / self.task.scale,
            "evaluations": len(log),
            "repeats": len(log) - len(set(log)),
            "failed": sum(int(np.isnan(self.observed[point][0])) for point in log),
        }
