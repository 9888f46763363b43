"""Cumulative weights, and the plot of model weights."""

from __future__ import annotations

import textwrap
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrstats.common import style
from mrstats.common.typing import Array
from mrstats.design.formulas.formula import Formula

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIED_DECIMALS = 12  # sums of weights that agree to this many keep the order of their terms


def cumulative(name: str, formulas: Sequence[Formula | None], chosen: Array, weight: Array, by: str) -> pd.Series:
    """Return what `Selection.importance` describes. `chosen` is the place in `formulas` of each model's sub-model."""
    sums = np.bincount(chosen, weight, len(formulas))
    counts = np.bincount(chosen, minlength=len(formulas))
    labels: dict[Hashable, str] = {}
    totals: dict[str, float] = defaultdict(float)
    n_models: dict[str, int] = defaultdict(int)
    for formula, share, count in zip(formulas, sums.tolist(), counts.tolist(), strict=True):
        if formula is None:
            continue
        terms = {frozenset(term.factors): term.label for term in formula.terms}
        parts: dict[Hashable, str] = {frozenset(terms): formula.text}
        if by == "term":
            parts = {key: label for key, label in terms.items() if key}
        for key, spelling in parts.items():
            label = labels.setdefault(key, spelling)
            totals[label] += share
            n_models[label] += count
    order = sorted(totals, key=lambda label: -round(totals[label], TIED_DECIMALS))
    series = pd.Series([min(totals[label], 1.0) for label in order], pd.Index(order, name=by), float, "weight")
    contested = [count for count in n_models.values() if 0 < count < len(chosen)]
    if len(set(contested)) > 1:
        series.name = "weight (unbalanced set)"
        series.attrs["note"] = (
            f"The set is unbalanced: a {by.replace('subm', 'sub-m')} of {name} is in between {min(contested):,} and "
            f"{max(contested):,} of the {len(chosen):,} models, and being in more models gathers weight."
        )
    return series


def plot(labels: Sequence[str], weight: Array, criterion: str, ax: Axes | None) -> Axes:
    """Draw a bar for each of the first models, and one for the rest."""
    n = len(labels)
    bars = list(weight[:n])
    labels = [style.text(textwrap.fill(textwrap.shorten(t, 130), 48)) for t in labels]
    if len(weight) > n:
        bars.append(weight[n:].sum())
        labels.append(f"{len(weight) - n:,} other models")
    own = ax is None
    ax = style.axes(ax, f"{criterion} weight", "")
    if own:
        lines = max(label.count("\n") for label in labels) + 2
        ax.figure.set_figheight(max(2.0, 0.8 + 0.15 * lines * len(bars)))  # type: ignore[union-attr]
    drawn = ax.barh(range(len(bars)), bars, color=[style.COLOURS[0]] * n + ["0.7"])
    ax.bar_label(drawn, fmt="%.3f", padding=3, fontsize="small")
    ax.set_yticks(range(len(bars)), labels, fontsize="small")
    ax.set(xlim=(0, 1.15 * max(bars)), ylim=(len(bars) - 0.5, -0.5))
    ax.grid(False)
    return ax
