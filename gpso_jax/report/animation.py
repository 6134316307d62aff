"""A film of a swarm on a problem with two variables."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from gpso_jax import plot_style as style
from gpso_jax.problem.batches import evaluate_traced
from gpso_jax.problem.bounds import LOG
from gpso_jax.problem.problem import Problem, count_of
from gpso_jax.problem.ranking import Score, score
from gpso_jax.run.ask_tell import init, step
from gpso_jax.run.state import State

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

_CELLS = 200


def animate(
    problem: Problem,
    algorithm: Any = None,
    *,
    key: Any,
    population: int = 20,
    iterations: int = 40,
    ax: "Axes | None" = None,
) -> "FuncAnimation":
    """Run an algorithm, and show its particles over a map of the objective.

    Darker is better, and grey is infeasible. A `Choice` is drawn at its index. Keep the result,
    and call its `save("swarm.gif")`, or in a notebook `IPython.display.HTML(film.to_jshtml())`.
    """
    from matplotlib import pyplot
    from matplotlib.animation import FuncAnimation

    if not isinstance(problem, Problem):
        raise TypeError(f"animate takes a Problem, not {type(problem).__name__}.")
    if (problem.space.size, problem.space.vector_size) != (2, 2):
        raise ValueError(f"animate needs two variables, not {problem.space.vector_size}.")
    if problem.host:
        raise ValueError(f"animate evaluates a map of {_CELLS**2:,} points, so not with host=True.")
    iterations = count_of("iterations", iterations)
    state = init(problem, algorithm, key=key, population=population, iterations=iterations)
    particles, best, value, feasible = jax.device_get(_record(state, iterations + 1))

    own, ax = ax is None, style.axes(ax, (5.0, 4.6))
    _draw_map(ax, state.problem)
    look: dict[str, Any] = {"edgecolor": "black", "lw": 0.5, "clip_on": False, "in_layout": False}
    dots = ax.scatter([], [], s=22, color="#E69F00", **look)
    star = ax.scatter([], [], s=170, color="white", marker="*", **look)

    def draw(frame: int) -> tuple[Any, ...]:
        dots.set_offsets(particles[frame])
        star.set_offsets(best[frame])
        found = f"best {value[frame]:.6g}" if feasible[frame] else "no feasible point yet"
        return dots, star, ax.set_title(f"Iteration {frame}: {found}")

    draw(0)
    figure: Any = ax.figure
    if own:  # Or a notebook would show a still beside the film.
        pyplot.close(figure)
    return FuncAnimation(figure, draw, frames=iterations + 1, interval=150)


@partial(jax.jit, static_argnums=1)
def _record(state: State, frames: int) -> tuple[jax.Array, ...]:
    def once(state: State, _: None) -> tuple[State, tuple[jax.Array, ...]]:
        particles = state.problem.space.decode(state.swarm.position)
        state = step(state)
        best = state.run.best
        return state, (particles, best.vector, best.value, best.score.feasible)

    return jax.lax.scan(once, state, length=frames)[1]


@jax.jit
def _survey(problem: Problem, positions: jax.Array) -> Score:
    return score(problem, evaluate_traced(problem, problem.space.decode(positions)))


def _draw_map(ax: "Axes", problem: Problem) -> None:
    space = problem.space
    edges = np.linspace(space.low, space.high, _CELLS + 1).T
    centres = np.stack(np.meshgrid(*(edges[:, 1:] / 2 + edges[:, :-1] / 2)), -1)
    scores = jax.device_get(_survey(problem, jnp.asarray(centres.reshape(-1, 2), problem.dtype)))
    for row, axis in enumerate("xy"):
        ax.set(**{f"{axis}label": style.literal(space.names()[row].replace("'", ""))})
        if space.kinds[row] == LOG:
            edges[row] = np.exp(edges[row])
            ax.set(**{f"{axis}scale": "log"})
        elif space.integer[row]:
            ax.locator_params(axis, integer=True)  # type: ignore[arg-type]
    # Colouring by rank shows the shape of any objective, whatever its scale.
    rank = np.searchsorted(np.sort(scores.cost), scores.cost).reshape(_CELLS, _CELLS)
    ax.pcolormesh(*edges, rank, cmap="GnBu_r", rasterized=True)
    # With an equality no cell is feasible, and a veil would only hide the map.
    blocked = ~np.asarray(scores.feasible).reshape(_CELLS, _CELLS)
    if blocked.any() and not blocked.all():
        veil = np.ma.masked_array(np.full(blocked.shape, 0.3), ~blocked)
        ax.pcolormesh(*edges, veil, cmap="Greys", vmin=0, vmax=1, alpha=0.85, rasterized=True)
