"""Estimates with their uncertainty, by the delta method or from draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mrstats.common.errors import warn
from mrstats.common.floats import HUGE
from mrstats.common.typing import Array
from mrstats.design.quantity import Quantity
from mrstats.estimate.fitting.information import FIXED, OK, Information

RESULT_COLUMNS = ("estimate", "se", "lower", "upper", "status")
DRAWS = 10_000  # for the quantile of a simultaneous band, whose width then has an error under 1%
BATCH = 500  # of those draws at a time, so that a long table fits in memory


class Inferred(NamedTuple):
    """The columns of a table of estimates."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    status: Array

    def honest(self) -> Inferred:
        """Blank the error and interval of every estimate that cannot have one."""
        sound = (self.status == OK) | (self.status == FIXED)
        se, lower, upper = (np.where(sound, column, np.nan) for column in (self.se, self.lower, self.upper))
        return self._replace(se=np.where(self.status == FIXED, 0.0, se), lower=lower, upper=upper)

    def beside(self, labels: pd.DataFrame) -> pd.DataFrame:
        """Return a table of `labels` and these columns. A label with one of their names gets a trailing underscore."""
        named = {f"{name}_" if name in RESULT_COLUMNS else name: column for name, column in labels.items()}
        return pd.DataFrame(named | self._asdict(), index=labels.index)


def check_alpha(alpha: float) -> float:
    """Return `alpha`, refusing a value that is not a tail probability."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95% intervals), not {alpha!r}.")
    if alpha > 0.5:
        warn(
            f"alpha={alpha:g} gives {100 * (1 - alpha):g}% intervals. For {100 * alpha:g}%, write alpha={1 - alpha:g}."
        )
    return alpha


def by_delta_method(
    quantity: Quantity,
    theta: Array,
    information: Information,
    alpha: float,
    simultaneous: bool,
    scale: float = 1.0,
    covariance: Array | None = None,
) -> Inferred:
    """Return estimates whose intervals are normal on the link scale, with the variance multiplied by `scale`.

    `covariance`, from `band_covariance`, takes the place of that of `information`.
    """
    covariance = information.covariance if covariance is None else covariance
    eta = quantity.eta(theta)
    jacobian = quantity.jacobian(theta)
    status = information.status(quantity, theta, jacobian)
    extra = quantity.extra_variance(theta)
    variance = ((jacobian @ covariance) * jacobian).sum(axis=1) + extra
    se = np.sqrt(scale * np.maximum(variance, 0.0))
    z = float(-special.ndtri(check_alpha(alpha) / 2))
    if simultaneous:
        varies = (status == OK) & (variance > 0)
        if varies.any():
            extra = np.broadcast_to(extra, len(eta))[varies]
            z = max(z, _largest_error(jacobian[varies], covariance, extra, alpha))
    lower, upper = map(quantity.limit_at, quantity.link_interval(eta, se, z))
    return Inferred(quantity.value_at(eta), np.abs(quantity.link.slope(eta)) * se, lower, upper, status).honest()


def _largest_error(jacobian: Array, covariance: Array, extra: Array, alpha: float) -> float:
    """Return the upper `alpha` quantile of the largest standardised error of the rows.

    The `extra` variance of each row is taken to be its own, which can only raise the quantile.
    """
    values, vectors = np.linalg.eigh(covariance)
    root = jacobian @ (vectors * np.sqrt(np.maximum(values, 0.0)))
    if extra.any():
        root = np.hstack([root, np.diag(np.sqrt(extra))])
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), np.finfo(float).tiny)
    rng = np.random.default_rng(0)  # this is quadrature, and not sampling
    largest = [np.abs(root @ rng.normal(size=(root.shape[1], BATCH))).max(axis=0) for _ in range(DRAWS // BATCH)]
    return float(np.quantile(largest, 1 - alpha))


def from_draws(quantity: Quantity, etas: Array, alpha: float, simultaneous: bool) -> tuple[Array, Array, Array]:
    """Return the SD and the equal-tailed interval of draws on the link scale, shape (n_draws, n).

    A simultaneous band stretches the pointwise one about its median until it holds 1 - alpha of the whole draws
    (Krivobokova, Kneib and Claeskens 2010). It does so on the link scale, and so stays in range.
    """
    etas = np.clip(quantity.link.principal(etas), -HUGE, HUGE)
    lower, middle, upper = np.quantile(etas, [check_alpha(alpha) / 2, 0.5, 1 - alpha / 2], axis=0)
    if simultaneous:
        room = np.where(etas > middle, upper - middle, lower - middle)
        needed = np.divide(etas - middle, room, out=np.zeros_like(etas), where=room != 0).max(axis=1, initial=0.0)
        stretch = max(1.0, float(np.quantile(needed, 1 - alpha, method="higher")))
        lower = middle + stretch * (lower - middle)
        upper = middle + stretch * (upper - middle)
    return quantity.value_at(etas).std(axis=0, ddof=1), quantity.limit_at(lower), quantity.limit_at(upper)


class Prediction:
    """Predicted values with their uncertainty, as `get_prediction` returns them."""

    def __init__(
        self,
        infer: Callable[[float, bool], Inferred],
        index: pd.Index,
        shown: Callable[[float, bool], Inferred] | None = None,
    ) -> None:
        self._infer = infer
        self._index = index
        self._shown = shown or infer  # the same with any profile intervals, which are slower

    def summary_frame(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return the columns ``estimate``, ``se``, ``lower``, ``upper`` and ``status``.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        simultaneous : bool
            Whether the band is to hold all the rows at once, instead of each row by itself. Such a band leaves out the
            rows on a boundary, which otherwise have their profile intervals as in `estimates`.

        Returns
        -------
        DataFrame
        """
        return self._shown(alpha, simultaneous).beside(pd.DataFrame(index=self._index))

    @property
    def predicted_mean(self) -> pd.Series:
        """The predicted values."""
        return pd.Series(self._infer(0.05, False).estimate, index=self._index, name="estimate")

    @property
    def se_mean(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._infer(0.05, False).se, index=self._index, name="se")

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return the columns ``lower`` and ``upper`` of `summary_frame`."""
        return self.summary_frame(alpha, simultaneous=simultaneous)[["lower", "upper"]]
