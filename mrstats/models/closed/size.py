"""Which animals an abundance counts, and when not to believe it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.limits import MAX_DESIGN_ENTRIES, check_limit
from mrstats.common.typing import Array
from mrstats.design.quantity import Quantity
from mrstats.design.units import Units, Variable, distinct
from mrstats.estimate.fitting.information import CONFOUNDED
from mrstats.results.fitted import Results


def split_animals(units: Units, by: list[str]) -> tuple[pd.DataFrame, list[Array]]:
    """Return the combinations of the covariates `by`, and how many of each unit's animals have each."""
    data = units.data
    if not by:
        return pd.DataFrame(index=range(1)), [units.weights]
    for name in by:
        if name not in data.covariates:
            hint = suggest(name, data.covariates) if len(data.covariates.columns) else ""
            raise FormulaError(f"by={name!r} is not a covariate that is constant for each animal. {hint}".strip())
    rows = np.flatnonzero(data.freq)
    table, unit, freq = data.covariates.iloc[rows], units.of_row[rows], data.freq[rows]
    group, leaders = distinct((Variable.of(table[name]).codes for name in by), len(rows))
    check_limit(len(leaders) * len(units), MAX_DESIGN_ENTRIES // 10, "groups times animals", "Pool the levels.")
    weights = [np.bincount(unit[group == g], freq[group == g], len(units)) for g in range(len(leaders))]
    return table[list(dict.fromkeys(by))].iloc[leaders].reset_index(drop=True), weights


def doubt_about(total: Quantity, results: Results) -> str | None:
    """Return why the estimate of the `total` abundance cannot be trusted, if it cannot."""
    found, information = results._infer(total, 0.05, False), results._fit.information
    if found.status[0] != CONFOUNDED:
        if not found.se[0] > found.estimate[0]:
            return None
        return (
            f"Abundance is barely determined: its standard error ({found.se[0]:,.0f}) exceeds its estimate "
            f"({found.estimate[0]:,.0f}). Compare it with that of a simpler model."
        )
    if information.is_confounded(total.jacobian(information.generic))[0]:
        return (
            "Abundance is not identified: other values fit these data as well. This happens when the probability of a "
            "first capture is free at every occasion, as in 'time * b' or 'history', or when there are too few "
            "occasions for the heterogeneity. Use a simpler model."
        )
    return (
        "Abundance runs away: the likelihood keeps rising as some capture probability goes to 0, so the estimate means "
        "nothing. The data are too thin for this model; try it without the behavioural effect or the heterogeneity, or "
        "take Chao's lower bound from mr.count_estimators."
    )


def runaway_periods(abundance: Quantity, theta: Array) -> str | None:
    """Return a warning if the abundance of some primary periods runs away."""
    periods = abundance.labels["primary"][abundance.runs_away(theta)]
    if periods.empty:
        return None
    return (
        f"Abundance runs away in primary period {', '.join(map(str, periods))}: the likelihood keeps rising as the "
        "capture probability goes to 0, so the estimate means nothing. Let p be shared with periods that have "
        "recaptures, or leave out the behavioural effect."
    )
