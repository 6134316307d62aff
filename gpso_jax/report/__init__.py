"""Statistics and plots of sweeps. SciPy and Matplotlib are imported when first needed."""

from gpso_jax.report.animation import animate
from gpso_jax.report.bias import origin_bias
from gpso_jax.report.plots import plot_convergence, plot_final_values, plot_targets
from gpso_jax.report.statistics import compare, friedman
from gpso_jax.table import Table

__all__ = [
    "Table",
    "animate",
    "compare",
    "friedman",
    "origin_bias",
    "plot_convergence",
    "plot_final_values",
    "plot_targets",
]
