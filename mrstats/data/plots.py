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


def plot_histories(data: CaptureHistories, ax: Axes | None) -> Axes:
    """Draw a line for each animal, or for evenly spaced ones, sorted by first and last encounter."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    seen, n = data.codes > ZERO, data.n_animals
    order = np.lexsort([seen[:, ::-1].argmax(axis=1), seen.argmax(axis=1)])
    lines = (np.arange(min(n, MOST_LINES)) + 0.5) * n / min(n, MOST_LINES)
    shown = data.codes[order[np.searchsorted(np.cumsum(data.freq[order]), lines)]]
    codes = [int(code) for code in np.unique(shown) if code != ZERO]
    palette, names = np.ones((128, 3)), {DOT: "not surveyed"}
    for i, code in enumerate(code for code in codes if code != DOT):
        palette[code], names[code] = to_rgb(style.look(i)[0]), f"code {chr(code)}"
    palette[DOT] = 0.85
    ax = style.axes(ax, "Occasion", "Animals, in order of first capture")
    ax.grid(False)
    ax.imshow(palette[shown], aspect="auto", interpolation="nearest", extent=(-0.5, data.n_occasions - 0.5, n, 0))
    style.label_places(ax, data.labels or range(1, data.n_occasions + 1))
    style.legend_beside(ax, [Patch(color=palette[code], label=names[code]) for code in codes])
    return ax


def plot_array(array: ReleaseArray, ax: Axes | None) -> Axes:
    """Draw the share of each occasion's releases that were next encountered at each later one, all groups together."""
    width = array.n_occasions - 1
    counts, released = np.zeros((width, width), np.int64), np.bincount(array.cohort, array.released, width)
    np.add.at(counts, array.cohort, array.counts)
    possible = np.triu(np.ones((width, width), bool)) & (released[:, None] > 0)
    share = np.where(possible, 100 * counts / np.maximum(released, 1)[:, None], np.nan)
    ax = style.axes(ax, f"Occasion when next {array._event}", "Occasion of release")
    ax.grid(False)
    image = ax.imshow(share, cmap="Blues", vmin=0, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="% of those released")
    style.label_places(ax, array.labels[1:])
    step = -(-width // MOST_NUMBERED)
    ax.set_yticks(range(0, width, step), map(style.text, array.labels[:-1:step]))
    for i, j in np.argwhere(possible) if width <= MOST_NUMBERED else ():
        dark = share[i, j] > 0.6 * np.nanmax(share)
        ax.text(j, i, str(counts[i, j]), ha="center", va="center", fontsize=8, color="white" if dark else "black")
    return ax
