"""Tests between nested fits: the likelihood ratio, and the analysis of deviance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from mrstats.estimate.parallel import one_blas_thread
from mrstats.results.fitted import Results
from mrstats.results.inference.criteria import check_c_hat
from mrstats.selection.compare import common_c_hat
from mrstats.selection.comparing.deviance import deviance_between, deviances_in_time
from mrstats.selection.comparing.nesting import check_nested, smaller_first


def lr_test(first: Results, second: Results, *, c_hat: float | None = None) -> pd.Series:
    """Test a model against a larger one in which it is nested, by the likelihood ratio.

    A penalised term that only one model has counts for the deviance that it would gain by chance, and the test has
    at least one degree of freedom. One that both have is held at the same smoothing in both, which needs a refit.
    If the larger model has a term of the smaller only under a penalty, it is refitted with that term free: ``flood``
    against ``re(time)`` tests ``flood + re(time)``.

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
    small, large = smaller_first(first, second)
    c_hat = common_c_hat([small, large], c_hat)
    scale = 1.0 if c_hat is None else check_c_hat(c_hat)
    with one_blas_thread():
        deviance, df = deviance_between(small, large, scale)
    statistic = deviance / scale
    return pd.Series({"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}, name="LR test")


def anodev(constant: Results, covariate: Results, saturated: Results) -> pd.DataFrame:
    """Test an occasion covariate against the variation in time that it leaves unexplained.

    A likelihood-ratio test takes the covariate's model to be the whole truth, and rejects too often when it is not.
    The F test of this analysis of deviance does not, and needs no c-hat.

    If the covariate has a curve, its smoothing is chosen again to allow for the variation that is left. If the
    saturated model has ``re(time)``, that is refitted as ``time``.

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
    check_nested([constant, covariate], ["constant model", "covariate model"])
    check_nested([covariate, saturated], ["covariate model", "saturated model"], unshrunk=True)
    with one_blas_thread():
        deviance, df = np.array(deviances_in_time(constant, covariate, saturated)).T
    rows = ["covariate", "residual", "total"]
    table = pd.DataFrame({"deviance": deviance, "df": df, "mean_deviance": deviance / df}, index=rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = deviance[0] / df[0] / (deviance[1] / df[1])
        share = deviance[0] / deviance[2]
    table.loc["covariate", ["F", "pvalue", "r2"]] = ratio, special.fdtrc(df[0], df[1], ratio), share
    return table
