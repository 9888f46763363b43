"""Tests between nested fits: the likelihood ratio, and the analysis of deviance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from mrstats._errors import DataError, warn
from mrstats.models.base import Model
from mrstats.results.criteria import check_c_hat
from mrstats.results.fitted import Results
from mrstats.selection.compare import check_comparable, common_c_hat, shared_layout
from mrstats.selection.ledger import WORSE

MOST_CELLS = 5000  # at which nesting is checked


def _escapes(small: Model, large: Model, name: str, host: Model) -> bool:
    """Whether `small` can give a parameter values that `large` cannot."""
    cells, rng = host._cells[name], np.random.default_rng(0)
    slot, unit = np.nonzero(
        (np.arange(cells.n_slots)[:, None] >= cells.start) & (np.arange(cells.n_slots)[:, None] < cells.stop)
    )
    some = rng.permutation(len(slot))[:MOST_CELLS]
    names = [v for v in (*cells.discrete, *cells.continuous) if v not in host._spec.occasion_columns]
    if "Age" in names:
        names = [v for v in names if v != "age"]
    if cells.absent is not None:
        some = some[~np.broadcast_to(cells.absent, cells.shape)[cells.units.stratum[unit[some]], slot[some]]]
    frame, ours, theirs = cells.values(names, unit[some], slot[some]), small._designs[name], large._designs[name]
    (inner, inner_fixed), (outer, outer_fixed) = ours.rows(frame, len(some)), theirs.rows(frame, len(some))
    eta = inner @ (ours.start + rng.uniform(-0.02, 0.02, ours.size))
    values = np.where(np.isnan(inner_fixed), ours.link.inverse(eta), inner_fixed)
    free, wanted = np.isnan(outer_fixed), theirs.link(values)
    if (values[~free] != outer_fixed[~free]).any():
        return True
    free &= np.isfinite(wanted)  # a value fixed at the edge of its range is a limit of the larger model
    left = wanted[free] - outer[free] @ np.linalg.lstsq(outer[free], wanted[free], rcond=None)[0]
    return bool(np.abs(left).max(initial=0.0) > 1e-8)


def _check_nested(fits: Sequence[Results], names: Sequence[str]) -> None:
    """Refuse fits that are not each nested in the next."""
    check_comparable(fits, names)
    for name, fit in zip(names, fits, strict=True):
        if not fit.converged:
            raise ValueError(f"The {name} did not converge, so its likelihood cannot be tested.")
    if any(len(fit.smoothing) for fit in fits):
        warn("With penalised terms the degrees of freedom are not whole, and the test is only approximate.")
    for i in range(len(fits) - 1):
        small, large = fits[i].model, fits[i + 1].model
        problem = f"The {names[i]} is not nested in the {names[i + 1]}"
        if fits[i + 1].edf <= fits[i].edf + 1e-9:
            raise ValueError(f"{problem}, which has no more parameters ({fits[i + 1].edf:g} against {fits[i].edf:g}).")
        host = shared_layout([large, small], small._spec.variables | large._spec.variables)[0]
        for name in small._spec.formulas.keys() & large._spec.formulas.keys():
            try:
                escapes = _escapes(small, large, name, host)
            except DataError:  # their parameters do not have the same cells, so the formulas alone cannot tell
                continue
            if escapes:
                raise ValueError(f"{problem}: {name} can take values in it that the other rules out. Use mr.compare.")
        if fits[i + 1].llf < fits[i].llf - WORSE and not len(fits[i + 1].smoothing):
            raise ValueError(f"{problem}, which fits worse; or else that fit stopped at a local maximum.")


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
