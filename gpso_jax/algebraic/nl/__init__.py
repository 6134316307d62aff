"""Algebraic models in AMPL's `.nl` format.

`reader` gives a `Model`, which `graph` simplifies. `tighten`, `eliminate` and `boxes` decide what
is searched and where. `program` turns the expressions into arrays, which `machine` runs in JAX.
"""

from gpso_jax.algebraic.nl.build import read_nl

__all__ = ["read_nl"]
