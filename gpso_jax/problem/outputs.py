"""What the evaluation of a batch of points gave, in the one form that searchers read."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Outputs(NamedTuple):
    """Float arrays with a row for each point. NaN stands for a value that was not given."""

    value: Any
    """The objective with the user's sign. With several objectives it has a column for each."""
    ineq: Any
    eq: Any

    @property
    def counts(self) -> tuple[int, int]:
        """How many inequalities and equalities there are."""
        return self.ineq.shape[-1], self.eq.shape[-1]

    def table(self, negated: bool = False) -> jax.Array:
        """The value, the inequalities and the equalities side by side, for arithmetic on them.

        `negated` turns the value's sign, which makes a cost of one that is maximised. An inequality
        at −∞ holds but has no usable size, so it appears as −1.
        """
        value = -self.value if negated else self.value
        ineq = jnp.where(self.ineq == -jnp.inf, -1, self.ineq)
        return jnp.concatenate([value[..., None], ineq, self.eq], -1)
