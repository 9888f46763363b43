"""Averaging estimates over models (Burnham and Anderson 2004, equation 4)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.design.links import LOGIT, POSITIVE, REAL, Link
from mrstats.estimate.abundance import log_normal_spread
from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, FIXED, OK
from mrstats.results.prediction import Inferred, check_alpha

MINOR = 0.01  # models that hold less of the weight than this cannot move an averaged probability by more
MOST = 0.5  # if models that give a value no error hold more of the weight than this, its average has none
AT_FLOOR = 1e-3  # a value on a boundary that is further than this above its least has run away upwards
NO_SPREAD = 1e-12  # fixed values that differ by no more than this are one value


class Share(NamedTuple):
    """One model's part in an average.

    Each value is `floor` plus something in the range of `link`. `counted` says whether that is a number of animals
    missed, whose interval is log-normal. `uninformed` marks the values that need a column that no data inform.
    """

    weight: float
    estimate: Array
    se: Array
    status: Array
    link: Link
    floor: Array
    counted: bool
    uninformed: Array | bool = False


class _Moments:
    """A weighted mean and the unconditional variance about it, summed one model at a time."""

    def __init__(self, n: int) -> None:
        self.total = np.zeros(n)
        self.mean = np.zeros(n)
        self.squares = np.zeros(n)

    def add(self, share: Share, rows: Array) -> None:
        """Take in some rows of a share. One on a boundary has no variance of its own."""
        weight = np.where(rows, share.weight, 0.0)
        step = np.where(rows, share.estimate - self.mean, 0.0)
        own = np.where(rows & (share.se > 0), share.se, 0.0) ** 2
        self.total += weight
        gain = weight / np.maximum(self.total, TINY)
        self.mean += gain * step
        self.squares += weight * (step**2 * (1 - gain) + own)

    @property
    def variance(self) -> Array:
        return np.asarray(self.squares / np.maximum(self.total, TINY))


class Average:
    """The average of some shares, the best first.

    A model in which a value is confounded is left out of that value's average, since its number is arbitrary. So are
    models in which it has run away, as long as they hold a minor part of the weight.

    Attributes
    ----------
    estimate, variance : ndarray
    confounded, edge, runaway : ndarray
        The weight of the models in which each value is confounded, on a boundary, and without limit.
    """

    def __init__(self, shares: Iterable[Share]) -> None:
        shares = iter(shares)
        self.lead = next(shares)
        n = len(self.lead.estimate)
        self.link = _interval_link(self.lead.link)
        self.confounded = np.zeros(n)
        self.edge = np.zeros(n)
        self.runaway = np.zeros(n)
        self.fixed = np.ones(n, bool)
        self._uninformed = np.zeros(n, bool)
        self._estimable = _Moments(n)
        self._bounded = _Moments(n)
        self._add(self.lead)
        for share in shares:
            self._add(share)
        minor = self.runaway < MINOR
        total = np.where(minor, self._bounded.total, self._estimable.total)
        mean = np.where(minor, self._bounded.mean, self._estimable.mean)
        self.estimate = np.where(total > 0, mean, self.lead.estimate)
        self.variance = np.where(minor, self._bounded.variance, self._estimable.variance)
        self.fixed &= self.variance <= NO_SPREAD**2

    def _add(self, share: Share) -> None:
        confounded = share.status == CONFOUNDED
        edge = share.status == BOUNDARY
        runaway = edge & np.isinf(share.link.high) & ~(np.abs(share.estimate - share.floor) <= AT_FLOOR)
        with np.errstate(over="ignore", invalid="ignore"):
            self._estimable.add(share, ~confounded)
        self._bounded.add(share, ~confounded & ~runaway)
        self.confounded += share.weight * confounded
        self.edge += share.weight * edge
        self.runaway += share.weight * runaway
        self.fixed &= share.status == FIXED
        self._uninformed |= share.uninformed
        self.link = _covering(self.link, _interval_link(share.link))

    @property
    def doubtful(self) -> Array:
        """Whether each value is confounded in models that matter: if it has no upper limit, any may."""
        return np.asarray(np.where(np.isinf(self.link.high), self.confounded > 0, self.confounded >= MINOR))

    def infer(self, alpha: float, simultaneous: bool = False) -> Inferred:
        """Return the estimates with intervals that are normal on the link scale."""
        if simultaneous:
            raise ValueError("A model average has pointwise intervals only. For a simultaneous band, use .best.")
        link = self.link
        floor = self.lead.floor
        se = np.where(self.fixed, 0.0, np.sqrt(self.variance))
        z = -special.ndtri(check_alpha(alpha) / 2)
        eta = link(self.estimate - floor)
        with np.errstate(all="ignore"):
            spread = se / link.slope(eta)
            if self.lead.counted:
                spread = log_normal_spread(spread)
            lower = np.where(se > 0, floor + link.inverse(eta - z * spread), self.estimate)
            upper = np.where(se > 0, floor + link.inverse(eta + z * spread), self.estimate)
        # Where there are no data, the error of the models that remain would hide that the others allow any value.
        unknown = (self.confounded + self.edge > MOST) | (self.doubtful & self._uninformed)
        conditions = [self.fixed, self.doubtful, unknown | (self.runaway > 0)]
        status = np.select(conditions, [FIXED, CONFOUNDED, BOUNDARY], OK).astype(object)
        se, lower, upper = (np.where(unknown, np.nan, column) for column in (se, lower, upper))
        return Inferred(self.estimate, se, lower, upper, status)


def _interval_link(link: Link) -> Link:
    """Return a link that keeps an interval in range."""
    if (link.constrained or link.name == "sin") and (link.low, link.high) == (0, 1):
        return LOGIT
    return link


def _covering(first: Link, second: Link) -> Link:
    """Return the first link, or else a plain one, whose range holds that of the second."""
    if first.low <= second.low and np.all(first.high >= second.high):
        return first
    if second.low < 0:
        return REAL
    return LOGIT if np.all(np.asarray(second.high) <= 1) else POSITIVE
