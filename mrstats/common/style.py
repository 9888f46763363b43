"""The look that all plots share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P")
LINES = ("-", "--", "-.", ":")
AXIS_CHARACTERS = 56  # that fit along the horizontal axis


def look(i: int) -> tuple[str, str, str]:
    """Return the colour, marker and line style of the `i`-th series."""
    return COLOURS[i % len(COLOURS)], MARKERS[i % len(MARKERS)], LINES[i % len(LINES)]


def text(label: object) -> str:
    """Return a label from the data in a form that matplotlib will not read as mathematics."""
    written = f"{label:.4g}" if isinstance(label, float) else str(label)
    return written.replace("$", r"\$")


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Return `ax`, or new axes, with labels and the common style."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    ax.set(xlabel=text(xlabel), ylabel=text(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    return ax


def label_places(ax: Axes, places: Iterable[object]) -> None:
    """Label the positions 0, 1, ... of the horizontal axis, thinning the labels so that they do not overlap."""
    labels = [text(place) for place in places]
    width = max(map(len, labels)) + 2  # with a space on each side
    step = math.ceil(len(labels) * width / AXIS_CHARACTERS)
    ax.set_xticks(range(0, len(labels), step), labels[::step])
    ax.set_xlim(-0.5, len(labels) - 0.5)


def legend_beside(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Put the legend, if there is anything in it, to the right of the axes, where it hides nothing."""
    handles = handles or ax.get_legend_handles_labels()[0]
    if handles:
        ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1.0, 1.0), fontsize="small")
