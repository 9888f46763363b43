"""A fit's coefficients on the link scale, with statsmodels' errors, intervals and tests."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from mrstats.common.typing import Array
from mrstats.problem.problem import Owner
from mrstats.results.findings import Findings
from mrstats.results.inference.hypotheses import Hypotheses, joint_test, parse_hypotheses
from mrstats.results.inference.terms import combined_rows, pairwise_tests, terms_table
from mrstats.results.prediction import check_alpha


def _kept_in_findings(name: str, doc: str) -> property:
    """Return an attribute that users may assign or delete, as in statsmodels, and that summaries must then follow."""
    return property(
        lambda results: getattr(findings_of(results), name),
        lambda results, value: setattr(findings_of(results), name, value),
        lambda results: delattr(findings_of(results), name),
        doc,
    )


class CoefficientResults(LikelihoodModelResults, ABC):
    """What a fit has in common with statsmodels' results: its coefficients, their errors and their tests.

    Attributes
    ----------
    params : Series
        The coefficients.
    bse : Series
        Their standard errors; NaN for those confounded or on a boundary.
    scale : float
        The name that statsmodels has for `c_hat`. It can be set.
    """

    cov_type = "nonrobust"
    _use_t = False

    params = _kept_in_findings("params", "The coefficients.")
    bse = _kept_in_findings("bse", "The coefficients' standard errors; NaN for those confounded or on a boundary.")
    scale = _kept_in_findings("c_hat", "The name that statsmodels has for `c_hat`. It can be set.")
    converged = _kept_in_findings("converged", "Whether both the fit and the choice of its smoothing converged.")

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._cache: dict[str, object] = {}  # statsmodels keeps its own cached attributes here
        self.problem = findings.problem
        self.model = findings.problem.as_model()
        self.edf = findings.fit.information.edf
        self.nobs = findings.problem.nobs

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other._findings = copy.copy(self._findings)  # so that it can be given another scale
        return other

    @property
    @abstractmethod
    def smooth_tests(self) -> pd.DataFrame:
        """The tests of the penalised terms."""

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.problem.coefficients.names)

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._findings.fit.optimum.llf

    @property
    def df_model(self) -> float:
        """The same as `edf`."""
        return self.edf

    @property
    def df_resid(self) -> float:
        """``nobs - edf``."""
        return self.nobs - self.edf

    @property
    def c_hat(self) -> float:
        """The factor by which the variances are inflated, as given to `fit`."""
        return self.scale

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """Return the covariance of the coefficients, or of linear functions of them.

        It is the inverse of the penalised observed information. Entries for anything confounded or on a boundary are
        NaN.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other : optional
            As in statsmodels.

        Returns
        -------
        DataFrame, or ndarray if any argument is given
        """
        if other is not None and r_matrix is None:
            raise ValueError("other can be given only with r_matrix.")
        if cov_p is not None or column is not None:
            cov_p = self.cov_params(scale=scale) if cov_p is None else cov_p
            return super().cov_params(r_matrix, column, scale, np.asarray(cov_p), other)
        covariance = self._findings.covariance(r_matrix, other, scale)
        names = self.problem.coefficients.names
        return pd.DataFrame(covariance, index=names, columns=names) if r_matrix is None else covariance

    @property
    def normalized_cov_params(self) -> Array:
        """The covariance before `scale` is applied."""
        return self.cov_params(np.eye(len(self._findings.theta)), scale=1.0)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self._series(self.params.to_numpy() / self.bse.to_numpy())

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the coefficients: normal, unless ``use_t`` has been set."""
        below = -np.abs(self.tvalues.to_numpy())
        return self._series(2 * (special.stdtr(self.df_resid, below) if self.use_t else special.ndtr(below)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for the coefficients, in the columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
        """
        tail = check_alpha(alpha) / 2
        quantile = special.stdtrit(self.df_resid, tail) if self.use_t else special.ndtri(tail)
        half = np.outer(self.bse.to_numpy(), [1, -1]) * quantile
        return pd.DataFrame(self.params.to_numpy()[:, None] + half, index=self.params.index)

    def t_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"phi:sex[T.Male] = 0"``; the arguments are statsmodels'.

        A hypothesis about something that is confounded or on a boundary gets NaN.
        """
        rows, values = parse_hypotheses(r_matrix, self.problem.coefficients.names)
        if cov_p is None:
            variance = np.diag(self.cov_params(rows))
        else:
            given = np.asarray(cov_p, float)  # it may be NaN for the coefficients that a row leaves out
            variance = np.array([row[row != 0] @ given[np.ix_(row != 0, row != 0)] @ row[row != 0] for row in rows])
        effect = rows @ self.problem.coefficients.transform @ self._findings.theta
        shape = (1, 1) if len(rows) == 1 else (len(rows),)  # as in statsmodels
        sd = np.sqrt(variance).reshape(shape)
        statistic = (effect - values) / sd
        use_t = self.use_t if use_t is None else use_t
        if use_t:
            return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=self.df_resid)
        return ContrastResults(effect=effect, statistic=statistic, sd=sd, df_denom=self.df_resid, distribution="norm")

    def wald_test(
        self,
        r_matrix: Hypotheses,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly; the arguments are statsmodels'.

        Raises
        ------
        ValueError
            If a hypothesis involves something that is confounded or on a boundary.
        """
        rows, values = parse_hypotheses(r_matrix, self.problem.coefficients.names)
        test = joint_test(self._findings.estimated, rows, values, cov_p, invcov)
        if df_constraints is not None:
            test = test._replace(df=df_constraints)
        use_f = self.use_t if use_f is None else use_f
        return test.as_statsmodels(self.df_resid if use_f else None, scalar=bool(scalar))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = None,
    ) -> WaldTestResults:
        """Test each term of the formulas as a whole.

        The null is that the formula can do without the term. So ``0 + sex`` is tested as ``sex`` is, and a term that
        repeats others has no test. Beside an interaction, a term is tested at the other variable's reference level. A
        penalised term has its test from `smooth_tests`.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have one degree of freedom.
        extra_constraints : list of (str, hypothesis), optional
            Further rows: a name, and anything that `wald_test` takes.
        combine_terms : list of str, optional
            For each, a further row that tests together all the terms with it in their names.
        scalar : bool, optional
            For statsmodels' sake. The table always holds plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``.

        Warns
        -----
        IdentifiabilityWarning
            If part of a term is confounded or on a boundary. The rest is tested, on fewer degrees of freedom.
        """
        estimated = self._findings.estimated
        by_term = self._findings.term_tests()
        tests = [(label, test) for label, test in by_term.items() if test.asked > 1 or not skip_single]
        if isinstance(combine_terms, str):
            combine_terms = [combine_terms]
        for part in combine_terms or ():
            tests.append((part, estimated.wald(combined_rows(self.problem.coefficients, part))))
        for label, given in extra_constraints or ():
            tests.append((label, estimated.wald(*parse_hypotheses(given, self.problem.coefficients.names))))
        return terms_table(tests, self.df_resid if self.use_t else None)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[object] | None = None,
    ) -> MultiCompResult:
        """Test each pair of a factor's levels on the link scale, with a correction for their number.

        Parameters
        ----------
        term_name : str
            Such as ``"phi:time"``.
        method : str or list of str
            The correction, as in `statsmodels.stats.multitest.multipletests`.
        alpha : float
            The size of the tests, and one minus the coverage of the uncorrected intervals.
        factor_labels : list, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair. One that the data cannot test has NaN, and is not counted.
        """
        methods = [method] if isinstance(method, str) else method
        return pairwise_tests(self, self.problem.coefficients, term_name, methods, check_alpha(alpha), factor_labels)

    def initialize(self, model: Owner, params: ArrayLike, **kwargs: object) -> None:
        """Refuse: other coefficients would not go with this fit's errors and likelihood."""
        raise NotImplementedError(
            "A fit cannot be given other coefficients. Use model.predict(params), or model.fit(start_params=params)."
        )


def findings_of(results: CoefficientResults) -> Findings:
    """Return what a user's fit knows."""
    return results._findings
