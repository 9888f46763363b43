"""Averaging estimates over models (Burnham and Anderson 2004, equation 4)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from mrstats._typing import Array
from mrstats.design.links import LOGIT, POSITIVE, Link
from mrstats.design.quantity import Quantity
from mrstats.estimate.information import BOUNDARY, CONFOUNDED, FIXED, OK
from mrstats.results.prediction import Inferred, check_alpha


class Share(NamedTuple):
    """One model's part in an average. `se` and `status` are None where only the estimates are wanted."""

    weight: float
    quantity: Quantity
    estimate: Array
    se: Array | None = None
    status: Array | None = None


class Average:
    """A weighted mean and its unconditional variance, summed one model at a time.

    A model in which a value is confounded is left out of that value's average, since its number is arbitrary.

    Attributes
    ----------
    estimate, variance : ndarray
    confounded : ndarray
        The weight of the models in which each value is confounded.
    """

    def __init__(self, shares: Iterable[Share]) -> None:
        for i, (weight, quantity, estimate, se, status) in enumerate(shares):
            if i == 0:
                self.link, self.floor, lead = _interval_link(quantity.link), quantity.floor, estimate
                total, mean, squares, self.confounded, self.edge, free = np.zeros((6, len(estimate)))
            lost = np.zeros(len(estimate), bool) if status is None else status == CONFOUNDED
            share = np.where(lost, 0.0, weight)
            total += share
            step = np.where(lost, 0.0, estimate - mean)
            gain = share / np.maximum(total, 1e-300)
            mean += gain * step
            squares += share * (step**2 * (1 - gain) + (0.0 if se is None else np.where(se > 0, se, 0.0) ** 2))
            free += np.isnan(quantity.fixed)
            if status is not None:
                self.confounded += weight * lost
                self.edge += weight * (status == BOUNDARY)
        self.estimate, self.fixed = np.where(total > 0, mean, lead), free == 0
        self.variance = squares / np.maximum(total, 1e-300)

    def infer(self, alpha: float, simultaneous: bool = False) -> Inferred:
        """Return the estimates with intervals that are normal on the link scale.

        There is no error where most of the weight is in models that have none.
        """
        if simultaneous:
            raise ValueError("A model average has pointwise intervals only. For a simultaneous band, use .best.")
        link, se, z = self.link, np.sqrt(self.variance), -special.ndtri(check_alpha(alpha) / 2)
        eta = link(self.estimate - self.floor)
        with np.errstate(all="ignore"):
            spread = np.where(se > 0, se / link.slope(eta), 0.0)
            if link == POSITIVE:  # the log-normal with this coefficient of variation
                spread = np.sqrt(np.log1p(spread**2))
            lower, upper = (
                np.where(se > 0, self.floor + link.inverse(eta + s * spread), self.estimate) for s in (-z, z)
            )
        unknown = self.confounded + self.edge > 0.5
        # With no upper limit, a value on its boundary may be huge, and then a little weight moves the average.
        edge = unknown | ((self.edge > 0) & np.isinf(link.high))
        status = np.select([self.fixed, self.confounded > 0, edge], [FIXED, CONFOUNDED, BOUNDARY], OK).astype(object)
        se, lower, upper = (np.where(unknown, np.nan, column) for column in (se, lower, upper))
        return Inferred(self.estimate, se, lower, upper, status)


def _interval_link(link: Link) -> Link:
    """Return a link that keeps an interval in range."""
    if (link.constrained or link.name == "sin") and (link.low, link.high) == (0, 1):
        return LOGIT
    return link
