"""A fit's estimates with profile-likelihood intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.design.links import REAL
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.estimate.profiling.limits import has_profile
from mrstats.problem.description import formula_lines
from mrstats.results.base import Reporting
from mrstats.results.coefficients import findings_of
from mrstats.results.display.notes import fit_notes
from mrstats.results.display.summary import Summary, Table, facts, number
from mrstats.results.inference.boundary import profile_limits, smoothing_allowance
from mrstats.results.prediction import Inferred
from mrstats.storage.records import Fields, Loading, referred

if TYPE_CHECKING:
    from mrstats.results.fitted import Results


class Profile(Reporting, kind="profile"):
    """The estimates and errors of a fit, with intervals from the profile likelihood.

    An interval holds the values that a likelihood-ratio test would not reject. Estimates on a boundary have one too,
    and that of a confounded estimate spans all the values that fit about equally well.

    Attributes
    ----------
    results : Results
        The fit.
    """

    def __init__(self, results: Results) -> None:
        if not results.converged:
            raise ValueError("The fit did not converge, so there is no maximum to profile from.")
        self.results = results
        self.problem = results.problem
        self.model = results.model
        self._findings = findings_of(results)

    def _write_record(self) -> Fields:
        return {"fit": self.results}

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        return cls(referred(fields, "fit"))

    def _infer(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        return self._findings.infer(quantity, alpha, simultaneous)

    def _shown(self, quantity: Quantity, alpha: float, simultaneous: bool) -> Inferred:
        findings = self._findings
        if simultaneous:
            raise ValueError("Profile intervals are pointwise. For a simultaneous band use the fit or its bootstrap.")
        if not has_profile(quantity, findings.theta).all():
            raise ValueError(
                "This quantity depends on the number of animals seen as well as on the coefficients, so a profile of "
                "the conditional likelihood would be too narrow. Fit with likelihood='full', or use bootstrap()."
            )
        found = findings.infer(quantity, alpha)
        rows = np.flatnonzero(np.isnan(quantity.fixed) & ~quantity.uninformed_at(findings.theta))
        widen = smoothing_allowance(findings, quantity, found.status)
        lower = quantity.fixed.copy()
        upper = quantity.fixed.copy()
        lower[rows], upper[rows] = profile_limits(findings, quantity, rows, alpha, widen)
        return found._replace(lower=lower, upper=upper)

    def _point(self, quantity: Quantity) -> Array:
        return self._findings.point(quantity)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return profile intervals for the coefficients, in the columns 0 and 1. A limit may be infinite.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
        """
        labels = pd.DataFrame(index=self.problem.coefficients.names)
        coefficients = LinearQuantity(labels, REAL, self.problem.coefficients.transform)
        limits = profile_limits(self._findings, coefficients, np.arange(len(labels)), alpha)
        return pd.DataFrame(np.column_stack(limits), index=labels.index)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Return the coefficients with their profile intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        values = np.column_stack([self.results.params, self.conf_int(alpha)])
        rows = [[name, *map(number, row)] for name, row in zip(self.problem.coefficients.names, values, strict=True)]
        table = Table(["", "coef", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows)
        title = f"{self.problem.name} profile-likelihood intervals"
        about = [("c-hat", f"{self.results.c_hat:.3f}")] if self.results.c_hat != 1 else []
        if len(self.results.smoothing):
            about.append(("Smoothing", "held"))
        return Summary(title, formula_lines(self.problem), [facts(about), table], fit_notes(self._findings))
