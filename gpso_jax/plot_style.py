"""The look that the plots share. Nothing here changes Matplotlib's settings."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The palette of Okabe and Ito, which colour-blind readers can tell apart; dashes serve in print.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
_DASHES = ((5, 2), (1, 1.5), (6, 1.5, 1, 1.5), (3, 1), ())
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def axes(ax: "Axes | None", size: tuple[float, float] = (6.0, 4.0)) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def line(index: int, count: int) -> dict[str, Any]:
    """The colour and dashes of one of `count` algorithms. The last one is solid."""
    dashes = _DASHES[(index - count) % len(_DASHES)]
    return {"color": _COLOURS[index % len(_COLOURS)], "dashes": dashes, "linewidth": 1.7}


def literal(name: str) -> str:
    """A name that Matplotlib will not read as a formula."""
    return name.replace("$", r"\$")


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    """Label the axes and lighten their frame."""
    ax.set_title(literal(title), y=1)  # A fixed place spares Matplotlib a slow search for one.
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color="0.9", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: "Axes", handles: Sequence[Any], names: Sequence[str]) -> None:
    """A legend that also shows names with a leading underscore, which Matplotlib would drop."""
    box = ax.legend(handles, ["-"] * len(names), fontsize="small", handlelength=3, edgecolor="none")
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(literal(name))


def logarithmic(ax: "Axes", which: str, low: float, high: float) -> None:
    """Make the "x" or "y" axis logarithmic if positive data from `low` to `high` needs it."""
    from matplotlib import ticker

    axis = getattr(ax, f"{which}axis")
    if not (low > 0 and high > 30 * low):
        axis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))
        axis.get_major_formatter().set_powerlimits((-4, 6))
        if which == "x" and high - low < 0.01 * abs(high):  # Labels with many digits need room.
            axis.set_major_locator(ticker.MaxNLocator(3))
        return
    ax.set(**{f"{which}scale": "log"})
    # Plain text: typesetting these labels as formulas would take most of a figure's time.
    axis.set_major_formatter(ticker.FuncFormatter(_power_of_ten))
    axis.set_minor_locator(
        ticker.LogLocator(subs="all") if high < 1e4 * low else ticker.NullLocator()
    )
    axis.set_minor_formatter(ticker.NullFormatter())


def _power_of_ten(value: float, _: Any) -> str:
    return "10" + str(int(f"{value:.0e}".split("e")[1])).translate(_SUPERSCRIPTS)
