"""A coarse POPAN likelihood, on which a search follows a ridge in as few steps for a million animals as for a hundred.

Where N is confounded with the first or last p, only the binomial for the number seen slopes along the ridge. That slope
is the same for any number of animals, while the ridge narrows with more, so the steps along it get shorter. Counting
the animals in lots, in the binomial coefficient alone, steepens the slope and leaves the ridge where it is.
"""

from __future__ import annotations

import numpy as np

from mrstats._ext import Callback, Objective
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.estimate.abundance import log_rising
from mrstats.estimate.likelihood import Likelihood
from mrstats.models.parts.tally import unsigned_information
from mrstats.models.parts.unseen import number_missed

RECAPTURES = 100  # in lots, of each group: enough to hold N near its estimate where that is not confounded
SMALLEST_LOT = 100  # with fewer animals to a lot, the search on the likelihood itself is as quick


def may_have_ridge(coefficients: Coefficients) -> bool:
    """Return whether p and pent both vary freely with time.

    Lots would do harm in a model with less: where its pent is 0 it has a level ridge, and they would take a search to
    the end of that, which then passes for a boundary.
    """
    designs = [coefficients.designs[name] for name in ("p", "pent")]
    if coefficients.penalty_labels or not all("time" in design.variables for design in designs):
        return False
    return all(design.size >= design.cells.free.any(axis=0).sum() for design in designs)


def lot_sizes(recaptures: Array) -> Array | None:
    """Return the animals to a lot in each stratum, or None if lots would not pay."""
    lots = np.maximum(recaptures / RECAPTURES, 1.0)
    return lots if lots.max() >= SMALLEST_LOT else None


class InLots(Likelihood):
    """POPAN's likelihood, but for a constant and for the animals being counted in lots.

    Parameters
    ----------
    exact : Likelihood
    log_missed : ndarray, shape (n_strata, size)
        The log of the number never seen, as a linear function of the coefficients.
    seen, lots : ndarray, shape (n_strata,)
    """

    def __init__(self, exact: Likelihood, log_missed: Array, seen: Array, lots: Array) -> None:
        super().__init__(exact.coefficients, exact.weights)
        self.exact = exact
        self.log_missed = log_missed
        self.lots = np.stack([lots, np.ones_like(lots)])  # for the term to add, and the one to take away
        self.seen = seen / self.lots

    def _evaluate(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.exact.objective(theta)
        missed = number_missed(self.log_missed @ theta)
        ways, slopes = log_rising(missed / self.lots + 1, self.seen)
        added, removed = (self.lots * ways).sum(axis=1)
        return value + added - removed, gradient + (missed * (slopes[0] - slopes[1])) @ self.log_missed

    def compile(self) -> Objective:
        """Return the objective."""
        return Callback(self._evaluate, self.coefficients.size)

    def by_unit(self, theta: Array) -> Array:
        """Return the likelihood's own values."""
        return self.exact.by_unit(theta)

    def rough_information(self, theta: Array) -> Array:
        """Return that of the likelihood itself, which differs little across the ridge."""
        return unsigned_information(self.exact, theta)
