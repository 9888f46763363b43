"""Pictures of capture histories and of arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mrstats.common import style
from mrstats.data.codes import DOT, ZERO

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrstats.data.arrays import ReleaseArray
    from mrstats.data.histories import CaptureHistories

MOST_LINES = 600  # about as many as a figure has pixels
MOST_NUMBERED = 14  # occasions, for the counts to be legible
_GREY = 0.85  # of occasions when nobody looked
_DARK = 0.6  # the part of the largest share above which a cell is too dark for black figures


def plot_histories(data: CaptureHistories, ax: Axes | None) -> Axes:
    """Draw a line for each animal, or for evenly spaced ones, sorted by first and last encounter."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    n = data.n_animals
    seen = data.codes > ZERO
    order = np.lexsort([seen[:, ::-1].argmax(axis=1), seen.argmax(axis=1)])
    n_lines = min(n, MOST_LINES)
    animals = (np.arange(n_lines) + 0.5) * n / n_lines
    rows = order[np.searchsorted(np.cumsum(data.freq[order]), animals)]
    shown = data.codes[rows]
    codes = [int(code) for code in np.unique(shown) if code != ZERO]
    palette = np.ones((128, 3))
    palette[DOT] = _GREY
    names = {DOT: "not surveyed"}
    for i, code in enumerate(code for code in codes if code != DOT):
        palette[code] = to_rgb(style.look(i)[0])
        names[code] = f"code {chr(code)}"
    ax = style.axes(ax, "Occasion", "Animals, in order of first capture")
    ax.grid(False)
    ax.imshow(palette[shown], aspect="auto", interpolation="nearest", extent=(-0.5, data.n_occasions - 0.5, n, 0))
    style.label_places(ax, data.labels or range(1, data.n_occasions + 1))
    style.legend_beside(ax, [Patch(color=palette[code], label=names[code]) for code in codes])
    return ax


def plot_array(array: ReleaseArray, event: str, ax: Axes | None) -> Axes:
    """Draw the share of each occasion's releases that were next encountered at each later one, all groups together."""
    width = array.n_occasions - 1
    released = np.bincount(array.cohort, array.released, width)
    counts = np.zeros((width, width), np.int64)
    np.add.at(counts, array.cohort, array.counts)
    possible = np.triu(np.ones((width, width), bool)) & (released[:, None] > 0)
    share = np.where(possible, 100 * counts / np.maximum(released, 1)[:, None], np.nan)
    ax = style.axes(ax, f"Occasion when next {event}", "Occasion of release")
    ax.grid(False)
    image = ax.imshow(share, cmap="Blues", vmin=0, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="% of those released")
    style.label_places(ax, array.labels[1:])
    step = -(-width // MOST_NUMBERED)
    ax.set_yticks(range(0, width, step), map(style.text, array.labels[:-1:step]))
    if width <= MOST_NUMBERED:
        for i, j in np.argwhere(possible):
            colour = "white" if share[i, j] > _DARK * np.nanmax(share) else "black"
            ax.text(j, i, str(counts[i, j]), ha="center", va="center", fontsize=8, color=colour)
    return ax
