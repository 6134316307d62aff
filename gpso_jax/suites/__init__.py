"""Benchmark problems with their known optima, and the figures that the paper publishes."""

from gpso_jax.suites.cec import CEC2020, cec2020
from gpso_jax.suites.coco import BBOB, bbob
from gpso_jax.suites.examples import EXAMPLES, example
from gpso_jax.suites.figures import published
from gpso_jax.suites.functions import FUNCTIONS, function

__all__ = [
    "BBOB",
    "CEC2020",
    "EXAMPLES",
    "FUNCTIONS",
    "bbob",
    "cec2020",
    "example",
    "function",
    "published",
]
