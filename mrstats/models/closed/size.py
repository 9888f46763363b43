"""When not to believe the abundance of a closed population."""

from __future__ import annotations

from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.information import CONFOUNDED
from mrstats.results.findings import Findings


def doubt_about(total: Quantity, findings: Findings) -> str | None:
    """Return why the estimate of the `total` abundance cannot be trusted, if it cannot."""
    found = findings.infer(total, 0.05)
    information = findings.fit.information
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
