"""Tests between nested fits: the likelihood ratio, and the analysis of deviance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from mrstats._errors import warn
from mrstats.results.criteria import check_c_hat
from mrstats.results.fitted import Results
from mrstats.selection.compare import check_comparable, common_c_hat
from mrstats.selection.nesting import check_nested


def _check_nested(fits: Sequence[Results], names: Sequence[str]) -> None:
    check_nested(fits, names)
    if any(len(fit.smoothing) for fit in fits):
        warn("With penalised terms the degrees of freedom are not whole, and the test is only approximate.")


def lr_test(first: Results, second: Results, *, c_hat: float | None = None) -> pd.Series:
    """Test a model against a larger one in which it is nested, by the likelihood ratio.

    Parameters
    ----------
    first, second : Results
        In either order.
    c_hat : float, optional
        The overdispersion, which divides the statistic; by default that of the fits.

    Returns
    -------
    Series
        ``statistic``, ``df`` and ``pvalue``. If the smaller model lies on the edge of the larger, as when it has no
        heterogeneity, the p-value is too large.

    Raises
    ------
    ValueError
        If the fits cannot be compared, or are not nested.
    """
    check_comparable([first, second], ["the first", "the second"])
    small, large = sorted([first, second], key=lambda fit: fit.edf)
    _check_nested([small, large], ["smaller model", "larger model"])
    c_hat = common_c_hat([small, large], c_hat)
    statistic = max(2 * (large.llf - small.llf), 0.0) / (1.0 if c_hat is None else check_c_hat(c_hat))
    df = large.edf - small.edf
    return pd.Series({"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}, name="LR test")


def anodev(constant: Results, covariate: Results, saturated: Results) -> pd.DataFrame:
    """Test an occasion covariate against the variation in time that it leaves unexplained.

    A likelihood-ratio test takes the covariate's model to be the whole truth, and rejects too often when it is not.
    The F test of this analysis of deviance does not, and needs no c-hat.

    Parameters
    ----------
    constant, covariate, saturated : Results
        Fits such as ``phi ~ 1``, ``phi ~ rain`` and ``phi ~ time``, each nested in the next.

    Returns
    -------
    DataFrame
        Rows ``covariate``, ``residual`` and ``total``, with ``deviance``, ``df``, ``mean_deviance``, ``F``, ``pvalue``
        and ``r2``, the share of the deviance in time that the covariate explains.
    """
    _check_nested([constant, covariate, saturated], ["constant model", "covariate model", "saturated model"])
    pairs = {"covariate": (constant, covariate), "residual": (covariate, saturated), "total": (constant, saturated)}
    rows = [(max(2 * (large.llf - small.llf), 0.0), large.edf - small.edf) for small, large in pairs.values()]
    deviance, df = np.array(rows).T
    table = pd.DataFrame({"deviance": deviance, "df": df, "mean_deviance": deviance / df}, index=list(pairs))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, share = deviance[0] / df[0] / (deviance[1] / df[1]), deviance[0] / deviance[2]
    table.loc["covariate", ["F", "pvalue", "r2"]] = ratio, special.fdtrc(df[0], df[1], ratio), share
    return table
