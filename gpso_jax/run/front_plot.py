"""The picture of a front."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from gpso_jax import plot_style as style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURED = 7
"""How many combinations of discrete choices get a colour of their own. The rarer ones are grey."""


def plot_front(
    values: np.ndarray, names: tuple[str, ...], choices: dict[str, np.ndarray], ax: "Axes | None"
) -> "Axes":
    """Draw objectives in rows, coloured by the discrete variables that vary among them."""
    labels = [style.literal(name) for name in names]
    if len(names) == 3:
        ax = _in_space(ax)
        ax.set(xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
    elif len(names) == 2:
        ax = style.finish(style.axes(ax), "", *labels)
    else:
        ax, values = _parallel(style.axes(ax), values, labels)
    groups, handles = _groups(choices, len(values)), []
    for number, rows in enumerate(groups.values()):
        colour = style.line(number, _COLOURED)["color"] if number < _COLOURED else "0.65"
        if len(names) <= 3:
            dots: dict[str, Any] = {"color": colour, "s": 16}
            handles.append(ax.scatter(*values[rows].T, **dots))
        else:
            handles.append(ax.plot(values[rows].T, color=colour, linewidth=0.9, alpha=0.7)[0])
    if len(groups) > 1:
        style.legend(ax, handles, list(groups))
    return ax


def _groups(choices: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """The rows of each combination of choices, by its description."""
    texts = [[f"{name} = {value}" for value in column] for name, column in choices.items()]
    varying = [column for column in texts if len(set(column)) > 1]
    described = [", ".join(column[row] for column in varying) for row in range(count)]
    common = dict(Counter(described).most_common(_COLOURED))
    shown = np.array([text if text in common else "others" for text in described])
    order = [text for text in dict.fromkeys(described) if text in common]
    return {text: shown == text for text in [*order, "others"] if text in shown}


def _in_space(ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6, 5), layout="constrained").add_subplot(projection="3d")
        ax.view_init(elev=25, azim=45)
        ax.set_box_aspect(None, zoom=0.88)  # Leaves room for the labels.
    if ax.name != "3d":
        raise ValueError('Three objectives need axes that were made with projection="3d".')
    return ax


def _parallel(ax: "Axes", values: np.ndarray, labels: list[str]) -> tuple["Axes", np.ndarray]:
    """An axis for each objective, marked with its range, and the heights of the points on them."""
    low, high = values.min(0), values.max(0)
    for place, ends in enumerate(zip(low, high, strict=True)):
        ax.axvline(place, color="0.3", linewidth=0.8)
        for end, height, side in zip(ends, (-0.02, 1.02), ("top", "bottom"), strict=True):
            ax.text(place, height, f"{end:.4g}", ha="center", va=side, backgroundcolor="white")
    ax.set_xticks(range(len(labels)), labels)
    ax.set(yticks=[], ylim=(-0.1, 1.1))
    ax.spines[:].set_visible(False)
    return ax, (values - low) / np.where(high > low, high - low, 1)
