"""Draw the README's picture, which is docs/front.png."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import gpso_jax as gpso

SPACE = {"reactor": gpso.Integer(1, 2), "volume": gpso.Real(0, 10), "feed": gpso.Real(0, 20)}


def plant(design):
    """The paper's two reactors, of which one makes 5 units of product."""
    first, volume, feed = design["reactor"] == 1, design["volume"], design["feed"]
    conversion = (0.8 + 0.1 * first) * (1 - jnp.exp(-(0.4 + 0.1 * first) * volume))
    cost = 5.5 + 2 * first + (6 + first) * volume
    return gpso.Evaluation([cost, feed], eq=conversion * feed - 5)


def add_arguments(parser):
    parser.add_argument("file", help="where to write it")


def main(arguments):
    jax.config.update("jax_enable_x64", True)
    front = gpso.pareto(plant, SPACE, names=["cost of the equipment", "feed"], key=0, points=60)
    figure = Figure(figsize=(6.4, 3.3), layout="constrained")
    front.plot(figure.subplots()).set_title("Two reactors: the front changes its structure")
    figure.savefig(arguments.file, dpi=110)
