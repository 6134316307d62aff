"""Random choices of variables, guided by how the model ties them together."""

import numpy as np
from scipy import sparse

from gpso_jax.algebraic.structure.derivatives import Derivatives
from gpso_jax.algebraic.structure.lifted import PRODUCT

_LONGEST_ROW = 30
"""A longer row, such as a budget, does not make its variables neighbours."""
_SPREAD = 6
"""How many rows away a cluster can reach."""


class Neighbourhoods:
    """`real` marks the continuous variables that are not fixed."""

    def __init__(
        self, derivatives: Derivatives, real: np.ndarray, rng: np.random.Generator
    ) -> None:
        model, self.real, self.rng = derivatives.model, real.astype(float), rng
        columns = sparse.vstack([sparse.eye_array(model.size), derivatives.reach], format="csr")
        inputs = (abs(model.arguments.matrix) @ columns).sign().tocsr()
        products = model.kinds.get(PRODUCT, np.zeros(0, int))
        self.factors = inputs[products], inputs[len(model.exponents) + products]
        rows = derivatives.jacobian[1:]
        self.rows = rows[np.flatnonzero(np.diff(rows.indptr) <= _LONGEST_ROW)]
        self.columns = self.rows.T.tocsr()
        self.degrees = 1 + self.columns @ self.rows.sum(1)

    def cluster(self, among: np.ndarray, share: float) -> np.ndarray:
        """A share of some variables, and at least two: mostly those near one or two of them."""
        rng, count = self.rng, max(2, int(share * len(among)))
        if rng.random() < 0.3 or not len(among):
            return rng.permutation(among)[:count]
        heat = np.full(len(self.real), 1e-12)
        heat[rng.choice(among, rng.integers(1, 3))] = 1
        for _ in range(_SPREAD):
            heat += self.columns @ (self.rows @ heat) / self.degrees / 2
        return among[np.argsort(-heat[among] * rng.uniform(0.5, 1, len(among)))[:count]]

    def cover(self) -> np.ndarray:
        """Continuous variables that make every product linear if they are fixed."""
        rng, (first, second) = self.rng, self.factors
        uses = np.log1p(first.sum(0) + second.sum(0)) * rng.choice([1, 1, -1])
        priority = self.real * (uses + rng.choice([0.1, 1, 3]) * rng.random(len(uses)))
        sizes = first @ self.real, second @ self.real
        by_first = first @ priority * sizes[1] > second @ priority * sizes[0]
        if rng.random() < 0.25:  # Files list flows together, and qualities too.
            by_first[:] = rng.random() < 0.5
        both = (sizes[0] > 0) & (sizes[1] > 0)
        return np.flatnonzero(self.real * ((both & by_first) @ first + (both & ~by_first) @ second))
